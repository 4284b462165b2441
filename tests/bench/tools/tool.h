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

/*
 * Gives two contenders a pass each, round after round, for at least so many rounds and so long, and
 * prints the mean time of each one's. A machine's speed drifts, and this way it drifts for both.
 */
static inline void race(void (*pass)(int who, long round), long rounds, long milliseconds)
{
	long took[2] = {}, round;

	for (round = 0; round < rounds || took[0] + took[1] < milliseconds * 1000000; round++) {
		/* A fixed order would give each its own share of the pages that are allocated. */
		int first = random() % 2;

		for (int turn = 0; turn < 2; turn++) {
			int who = first ^ turn;
			long start = now();

			pass(who, round);
			took[who] += now() - start;
		}
	}
	printf("%ld %ld\n", took[0] / round, took[1] / round);
}
