/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* What the benchmark's tools have in common. All their times are in nanoseconds. */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

static inline long must(long result, const char *what)
{
	if (result < 0)
		err(1, "%s", what);
	return result;
}

static inline long now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000L + time.tv_nsec;
}

/* Repeats a pass for a while, so that a sample is as long on any machine, and gives its mean time. */
static inline long mean_time(void (*pass)(void), long milliseconds)
{
	long start = now(), passes = 0, took;

	do {
		pass();
		passes++;
	} while ((took = now() - start) < milliseconds * 1000000);
	return took / passes;
}
