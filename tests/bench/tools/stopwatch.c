// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Runs COMMAND in DIR and prints how long it took, if it succeeds. Its output goes to standard error.
 *
 *   stopwatch DIR COMMAND...
 */
#include "tool.h"
#include <sys/wait.h>

int main(int argc, char **argv)
{
	int status;
	long start;

	if (argc < 3)
		errx(2, "usage: stopwatch DIR COMMAND...");
	must(chdir(argv[1]), argv[1]);
	start = now();
	if (!must(fork(), "fork")) {
		dup2(2, 1);
		execvp(argv[2], argv + 2);
		err(127, "%s", argv[2]);
	}
	must(wait(&status), "wait");
	if (status)
		errx(1, "%s failed", argv[2]);
	printf("%ld\n", now() - start);
}
