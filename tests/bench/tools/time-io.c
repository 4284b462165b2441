// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Prints the time of a pass of I/O on FILE, which must then equal MODEL, a file of whole MiB.
 *
 *   time-io write|read|random-read|random-write FILE MODEL MILLISECONDS
 *
 * "write" makes FILE, once. The others repeat, and "random-write" changes MODEL to match.
 */
#include "tool.h"
#include <sys/mman.h>

enum { PAGE = 4096, BLOCK = 1 << 20, CALLS = 1024 };

static char *path, *model, buffer[BLOCK] __attribute__((aligned(PAGE)));
static long size;
static int fd;

static void put(long offset, long length)
{
	if (must(pwrite(fd, model + offset, length, offset), path) != length)
		errx(1, "%s: short write", path);
}

/* Timed passes compare only the start of what they read. */
static void get(long offset, long length, long compared)
{
	if (must(pread(fd, buffer, length, offset), path) != length ||
	    memcmp(buffer, model + offset, compared))
		errx(1, "%s is wrong at %ld", path, offset);
}

static long random_page(void) { return random() % (size / PAGE) * PAGE; }

static void write_all(void)
{
	for (long offset = 0; offset < size; offset += BLOCK)
		put(offset, BLOCK);
}

static void read_all(void)
{
	for (long offset = 0; offset < size; offset += BLOCK)
		get(offset, BLOCK, sizeof(long));
}

static void read_some(void)
{
	for (int i = 0; i < CALLS; i++)
		get(random_page(), PAGE, sizeof(long));
}

static void write_some(void)
{
	for (int i = 0; i < CALLS; i++) {
		long offset = random_page();

		++*(unsigned long *)(model + offset);
		put(offset, PAGE);
	}
}

static void map_model(const char *name)
{
	int file = must(open(name, O_RDWR), name);

	size = must(lseek(file, 0, SEEK_END), name);
	model = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, file, 0);
	if (model == MAP_FAILED)
		err(1, "%s", name);
}

int main(int argc, char **argv)
{
	const char *kind = argc == 5 ? argv[1] : "";
	void (*pass)(void) = !strcmp(kind, "write")	   ? write_all :
			     !strcmp(kind, "read")	   ? read_all :
			     !strcmp(kind, "random-read")  ? read_some :
			     !strcmp(kind, "random-write") ? write_some : NULL;
	int flags = pass == write_all ? O_RDWR | O_CREAT | O_EXCL : pass == write_some ? O_RDWR : O_RDONLY;
	long took;

	if (!pass)
		errx(2, "usage: time-io write|read|random-read|random-write FILE MODEL MILLISECONDS");
	path = argv[2];
	map_model(argv[3]);
	fd = must(open(path, flags, 0644), path);
	took = mean_time(pass, pass == write_all ? 0 : atol(argv[4]));

	if (lseek(fd, 0, SEEK_END) != size)
		errx(1, "%s has the wrong size", path);
	for (long offset = 0; offset < size; offset += BLOCK)
		get(offset, BLOCK, BLOCK);
	must(close(fd), path);
	printf("%ld\n", took);
}
