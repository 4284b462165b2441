// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Makes the file HERE, and prints the time from closing it until THERE has the same contents.
 *
 *   time-arrival HERE THERE SECONDS
 */
#include "tool.h"
#include <sys/random.h>

static char contents[4096];

static bool has_arrived(const char *path)
{
	char found[sizeof(contents) + 1];
	int fd = open(path, O_RDONLY);
	long length;

	if (fd < 0)
		return false;
	length = read(fd, found, sizeof(found));
	close(fd);
	return length == sizeof(contents) && !memcmp(found, contents, length);
}

int main(int argc, char **argv)
{
	long start;
	int fd;

	if (argc != 4)
		errx(2, "usage: time-arrival HERE THERE SECONDS");
	must(getrandom(contents, sizeof(contents), 0), "getrandom");
	fd = must(open(argv[1], O_WRONLY | O_CREAT | O_EXCL, 0644), argv[1]);
	must(write(fd, contents, sizeof(contents)), argv[1]);
	must(close(fd), argv[1]);
	for (start = now(); !has_arrived(argv[2]); usleep(4000))
		if (now() - start > atol(argv[3]) * 1000000000)
			errx(1, "%s has not arrived", argv[2]);
	printf("%ld\n", now() - start);
}
