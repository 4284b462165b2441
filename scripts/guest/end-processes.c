// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Ends the processes that share HOLDER's host name, all or those called NAME, but never HOLDER.
 * They get SIGTERM for GRACE seconds, and then SIGKILL. Fails if one outlasts that too.
 *
 *   end-processes HOLDER GRACE [NAME]
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define KILL_SECONDS 60
#define POLL_MICROSECONDS 20000

struct name {
	char text[64];
};

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

/* Empty for a process that has exited. */
static struct name namespace_of(pid_t pid)
{
	struct name name = {};
	char path[32];

	sprintf(path, "/proc/%d/ns/uts", pid);
	return readlink(path, name.text, sizeof(name.text) - 1) < 0 ? (struct name){} : name;
}

static bool is_called(pid_t pid, const char *wanted)
{
	char path[32], name[32] = "";
	FILE *file;

	sprintf(path, "/proc/%d/comm", pid);
	if (!(file = fopen(path, "r")))
		return false;
	if (fgets(name, sizeof(name), file))
		name[strcspn(name, "\n")] = 0;
	fclose(file);
	return !strcmp(name, wanted);
}

/* Tells whether there was any. */
static bool signal_all(pid_t holder, const char *name, int signal)
{
	struct name host = namespace_of(holder);
	DIR *proc = opendir("/proc");
	struct dirent *entry;
	bool any = false;

	if (!proc || !*host.text)
		err(1, "process %d", holder);
	while ((entry = readdir(proc))) {
		pid_t pid = atoi(entry->d_name);

		if (pid > 0 && pid != holder && !strcmp(namespace_of(pid).text, host.text) &&
		    (!name || is_called(pid, name)))
			any |= !kill(pid, signal);
	}
	closedir(proc);
	return any;
}

int main(int argc, char **argv)
{
	double end_of_grace;

	if (argc != 3 && argc != 4)
		errx(2, "usage: end-processes HOLDER GRACE [NAME]");
	end_of_grace = now() + atoi(argv[2]);
	while (signal_all(atoi(argv[1]), argv[3], now() < end_of_grace ? SIGTERM : SIGKILL)) {
		if (now() > end_of_grace + KILL_SECONDS)
			return 1;
		usleep(POLL_MICROSECONDS);
	}
	return 0;
}
