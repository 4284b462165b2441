// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The lab command. Scripts use "lab on" so often that starting a shell for it would be much of
 * their time, so that is done here; lab.d/main does the rest.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <limits.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/pidfd.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAIN "/usr/local/lib/lab.d/main"

/* Also moves to the root directory. */
static void join(pid_t pid)
{
	int fd = pidfd_open(pid, 0);

	if (fd < 0 || setns(fd, CLONE_NEWNET | CLONE_NEWUTS | CLONE_NEWNS))
		err(1, "cannot join the namespaces of process %d", pid);
	close(fd);
}

static bool is_on_a_host(void)
{
	struct stat own, first;

	if (stat("/proc/self/ns/mnt", &own) || stat("/proc/1/ns/mnt", &first))
		err(1, "/proc");
	return own.st_ino != first.st_ino;
}

/* Reads a number from the host's state, or gives 0. */
static int state(const char *host, const char *name)
{
	char path[PATH_MAX];
	int value = 0;
	FILE *file;

	snprintf(path, sizeof(path), "/lab/%s/%s", host, name);
	if (!(file = fopen(path, "r")))
		return 0;
	if (fscanf(file, "%d", &value) != 1)
		value = 0;
	fclose(file);
	return value;
}

static void exec_on(const char *host, char **command)
{
	const char *directory = get_current_dir_name();
	pid_t pid = state(host, "pid");

	if (!pid && !state(host, "number"))
		errx(1, "there is no host %s; make it with: lab up %s", host, host);
	if (!pid)
		errx(1, "%s is not running; boot it with: lab start %s", host, host);
	join(pid);
	setenv("PWD", directory && !chdir(directory) ? directory : "/", 1);
	execvp(command[0], command);
	err(errno == ENOENT ? 127 : 126, "cannot run %s", command[0]);
}

int main(int argc, char **argv)
{
	if (is_on_a_host())
		join(1);
	if (argc > 3 && !strcmp(argv[1], "on"))
		exec_on(argv[2], argv + 3);
	execv(MAIN, argv);
	err(1, MAIN);
}
