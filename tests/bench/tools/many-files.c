// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Makes DIR with COUNT files, DIR/0/0 and so on, WIDTH to a directory; or reads them back. Each holds
 * its own name.
 *
 *   many-files make|check DIR COUNT WIDTH
 */
#include "tool.h"

int main(int argc, char **argv)
{
	bool make = argc == 5 && !strcmp(argv[1], "make");
	long count, width;

	if (argc != 5 || (!make && strcmp(argv[1], "check")) || (width = atol(argv[4])) < 1)
		errx(2, "usage: many-files make|check DIR COUNT WIDTH");
	count = atol(argv[3]);
	if (make)
		must(mkdir(argv[2], 0755), argv[2]);
	must(chdir(argv[2]), argv[2]);

	for (long i = 0; i < count; i++) {
		char name[48], found[sizeof(name)];
		int length, fd;

		if (make && i % width == 0) {
			sprintf(name, "%ld", i / width);
			must(mkdir(name, 0755), name);
		}
		length = sprintf(name, "%ld/%ld", i / width, i);
		fd = must(open(name, make ? O_WRONLY | O_CREAT | O_EXCL : O_RDONLY, 0644), name);
		if (make)
			must(write(fd, name, length), name);
		else if (read(fd, found, sizeof(found)) != length || memcmp(found, name, length))
			errx(1, "%s/%s has the wrong contents", argv[2], name);
		must(close(fd), name);
	}
}
