// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Writes TEXT into FILE at OFFSET through a shared mapping, after closing the file and waiting
 * for end of file on standard input. Prints "mapped" when it starts to wait. With no TEXT, it
 * frees the page at OFFSET through the mapping.
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	size_t offset, length;
	char *map;
	int fd;

	if (argc != 3 && argc != 4)
		errx(2, "usage: map-write FILE OFFSET [TEXT]");
	offset = strtoul(argv[2], NULL, 10);
	length = argv[3] ? strlen(argv[3]) : 4096;
	fd = open(argv[1], O_RDWR);
	if (fd < 0)
		err(1, "%s", argv[1]);
	map = mmap(NULL, offset + length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (map == MAP_FAILED)
		err(1, "mmap");
	close(fd);
	puts("mapped");
	fflush(stdout);
	while (getchar() != EOF)
		;
	if (argv[3])
		memcpy(map + offset, argv[3], length);
	else if (madvise(map + offset, length, MADV_REMOVE))
		err(1, "madvise");
	return 0;
}
