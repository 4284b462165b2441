// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Lists DIRECTORY by the system call of 32-bit programs, a few names at a time, and fails as their
 * readdir does if a position does not fit in 31 bits. With --seek, each call is made on a new
 * descriptor, from the position at which the last one ended.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define GETDENTS64_I386 220
#define SIZE 512

static int getdents_32(int fd, char *buffer)
{
	int result = GETDENTS64_I386;

	asm volatile("int $0x80"
		     : "+a"(result)
		     : "b"(fd), "c"(buffer), "d"(SIZE)
		     : "memory", "r8", "r9", "r10", "r11");
	return result;
}

int main(int argc, char **argv)
{
	int seeks = argc > 1 && !strcmp(argv[1], "--seek"), fd, length;
	char *buffer =
		mmap(NULL, SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
	const char *path = argv[argc - 1];
	off_t position = 0;

	if (argc != 2 + seeks)
		errx(2, "usage: list-32 [--seek] DIRECTORY");
	fd = open(path, O_RDONLY);
	while ((length = getdents_32(fd, buffer)) > 0) {
		for (char *at = buffer; at < buffer + length;) {
			struct dirent64 *entry = (struct dirent64 *)at;

			position = entry->d_off;
			if (position < 0 || position > INT32_MAX)
				errx(1, "%s: the position after %s is too large", path, entry->d_name);
			puts(entry->d_name);
			at += entry->d_reclen;
		}
		if (seeks) {
			close(fd);
			fd = open(path, O_RDONLY);
			if (lseek(fd, position, SEEK_SET) != position)
				err(1, "%s", path);
		}
	}
	if (length < 0)
		errx(1, "%s: %s", path, strerror(-length));
	return 0;
}
