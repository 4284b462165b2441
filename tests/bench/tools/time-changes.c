// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Times changes in DIR.
 *
 *   time-changes overwrite DIR COUNT        one byte in each of DIR/0/0 and so on; the total
 *   time-changes parallel DIR COUNT WORKERS so many creates in all, each worker in a directory of
 *                                           its own; the total
 *   time-changes worst DIR COMMAND...       a create every 2 ms while COMMAND runs; the slowest
 */
#include "tool.h"
#include <sys/wait.h>

static void create(const char *dir, long number)
{
	char name[64];

	sprintf(name, "%s/%ld", dir, number);
	must(close(must(open(name, O_WRONLY | O_CREAT | O_EXCL, 0644), name)), name);
}

static long overwrite(long count)
{
	long start = now();

	for (long i = 0; i < count; i++) {
		char name[48];
		int fd;

		sprintf(name, "0/%ld", i);
		fd = must(open(name, O_WRONLY), name);
		must(write(fd, "0", 1), name);
		must(close(fd), name);
	}
	return now() - start;
}

/* Returns whether a child has ended, which it must have done well. */
static bool reap(int options)
{
	int status;

	if (!must(waitpid(-1, &status, options), "waitpid"))
		return false;
	if (status)
		errx(1, "a child has failed");
	return true;
}

static long parallel(long count, long workers)
{
	long start = now();

	for (long worker = 0; worker < workers; worker++) {
		char dir[24];

		if (must(fork(), "fork"))
			continue;
		sprintf(dir, "%ld", worker);
		must(mkdir(dir, 0755), dir);
		for (long i = 0; i < count / workers; i++)
			create(dir, i);
		_exit(0);
	}
	while (workers--)
		reap(0);
	return now() - start;
}

static long worst(char **command)
{
	long slowest = 0;

	if (!must(fork(), "fork"))
		must(execvp(*command, command), *command);
	for (long i = 0; !reap(WNOHANG); i++) {
		long start = now(), took;

		create(".", i);
		took = now() - start;
		if (took > slowest)
			slowest = took;
		usleep(2000);
	}
	return slowest;
}

int main(int argc, char **argv)
{
	if (argc >= 4)
		must(chdir(argv[2]), argv[2]);
	if (argc == 4 && !strcmp(argv[1], "overwrite"))
		printf("%ld\n", overwrite(atol(argv[3])));
	else if (argc == 5 && !strcmp(argv[1], "parallel"))
		printf("%ld\n", parallel(atol(argv[3]), atol(argv[4])));
	else if (argc >= 4 && !strcmp(argv[1], "worst"))
		printf("%ld\n", worst(argv + 3));
	else
		errx(2, "usage: time-changes overwrite|parallel|worst DIR ARGUMENT...");
}
