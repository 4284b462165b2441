// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Writes FILE without pause until killed, in such a way that every state can be recognised.
 * Usage: keep-writing append|overwrite|map|direct|verify FILE
 *
 * Write number N fills one block with N, or through a mapping its first word. It goes at the end
 * of the file, or in turn to each of PLACES blocks with holes between. `verify` prints the last N,
 * or fails if the file was never so.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { BLOCK = 4096, WORDS = BLOCK / 8, PLACES = 64, STRIDE = 16 * BLOCK };

static _Alignas(BLOCK) uint64_t block[WORDS];

static void fill(uint64_t number)
{
	for (int i = 0; i < WORDS; i++)
		block[i] = number;
}

static off_t place(uint64_t number)
{
	return (number - 1) % PLACES * STRIDE;
}

static int verify(int fd)
{
	uint64_t least = UINT64_MAX, most = 0, count = 0;
	ssize_t length;

	while ((length = read(fd, block, BLOCK)) == BLOCK) {
		if (memcmp(block + 1, block + 2, BLOCK - 16) || (block[1] && block[1] != block[0]))
			errx(1, "a block is torn");
		if (!block[0])
			continue;
		count++;
		least = block[0] < least ? block[0] : least;
		most = block[0] > most ? block[0] : most;
	}
	if (length)
		errx(1, "the file ends within a block");
	if (count && (most - least + 1 != count || (least > 1 && count != PLACES)))
		errx(1, "%lu blocks hold writes %lu to %lu", count, least, most);
	printf("%lu\n", most);
	return 0;
}

static void write_asynchronously(int fd, off_t offset)
{
	static aio_context_t context;
	struct iocb request = { .aio_lio_opcode = IOCB_CMD_PWRITE, .aio_fildes = fd,
		.aio_buf = (uintptr_t)block, .aio_nbytes = BLOCK, .aio_offset = offset };
	struct iocb *requests = &request;
	struct io_event done;

	if ((!context && syscall(SYS_io_setup, 1, &context)) ||
	    syscall(SYS_io_submit, context, 1, &requests) != 1 ||
	    syscall(SYS_io_getevents, context, 1, 1, &done, NULL) != 1 || done.res != BLOCK)
		err(1, "asynchronous write");
}

int main(int argc, char **argv)
{
	char *map = NULL, mode;
	int fd;

	if (argc != 3 || !strchr("aomdv", mode = argv[1][0]))
		errx(2, "usage: keep-writing append|overwrite|map|direct|verify FILE");
	fd = open(argv[2], mode == 'v' ? O_RDONLY : O_RDWR | O_CREAT |
		  (mode == 'a' ? O_APPEND : 0) | (mode == 'd' ? O_DIRECT : 0), 0644);
	if (fd < 0)
		err(1, "%s", argv[2]);
	if (mode == 'v')
		return verify(fd);
	if (mode != 'a' && ftruncate(fd, PLACES * STRIDE))
		err(1, "ftruncate");
	if (mode == 'm') {
		map = mmap(NULL, PLACES * STRIDE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
		if (map == MAP_FAILED)
			err(1, "mmap");
		close(fd);
	}
	for (uint64_t number = 1;; number++) {
		fill(number);
		if (mode == 'm')
			*(volatile uint64_t *)(map + place(number)) = number;
		else if (mode == 'd')
			write_asynchronously(fd, place(number));
		else if (pwrite(fd, block, BLOCK, place(number)) != BLOCK)
			err(1, "write");
		usleep(mode == 'a' ? 40000 : 10000);
	}
}
