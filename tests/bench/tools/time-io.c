// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Prints the mean times of a pass of I/O on two files, which must then equal MODEL, a file of whole MiB.
 *
 *   time-io write|read|random-read|random-write FILE FILE MODEL MILLISECONDS
 *
 * "write" makes the files, once. The others repeat, and "random-write" changes MODEL to match.
 */
#include "tool.h"
#include <sys/mman.h>

enum { PAGE = 4096, BLOCK = 1 << 20, CALLS = 1024 };

static char **paths, *model, buffer[BLOCK] __attribute__((aligned(PAGE)));
static long size;
static int files[2];

static void put(int who, long offset, long length)
{
	if (must(pwrite(files[who], model + offset, length, offset), paths[who]) != length)
		errx(1, "%s: short write", paths[who]);
}

/* Timed passes compare only the start of what they read. */
static void get(int who, long offset, long length, long compared)
{
	if (must(pread(files[who], buffer, length, offset), paths[who]) != length ||
	    memcmp(buffer, model + offset, compared))
		errx(1, "%s is wrong at %ld", paths[who], offset);
}

static long random_page(unsigned *seed) { return rand_r(seed) % (size / PAGE) * PAGE; }

static void write_block(int who, long round) { put(who, round * BLOCK, BLOCK); }

static void read_block(int who, long round) { get(who, round * BLOCK % size, BLOCK, sizeof(long)); }

static void read_some(int who, long round)
{
	unsigned seed = round;

	for (int i = 0; i < CALLS; i++)
		get(who, random_page(&seed), PAGE, sizeof(long));
}

/* Both get the same writes, so that one model serves. */
static void write_some(int who, long round)
{
	unsigned seed = round;
	long stamp = (long)getpid() << 32 | round;

	for (int i = 0; i < CALLS; i++) {
		long offset = random_page(&seed);

		*(long *)(model + offset) = stamp;
		put(who, offset, PAGE);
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
	const char *kind = argc == 6 ? argv[1] : "";
	void (*pass)(int, long) = !strcmp(kind, "write")	? write_block :
				  !strcmp(kind, "read")		? read_block :
				  !strcmp(kind, "random-read")	? read_some :
				  !strcmp(kind, "random-write") ? write_some : NULL;
	int flags = pass == write_block ? O_RDWR | O_CREAT | O_EXCL : pass == write_some ? O_RDWR : O_RDONLY;

	if (!pass)
		errx(2, "usage: time-io write|read|random-read|random-write FILE FILE MODEL MILLISECONDS");
	paths = argv + 2;
	map_model(argv[4]);
	for (int who = 0; who < 2; who++)
		files[who] = must(open(paths[who], flags, 0644), paths[who]);
	if (pass == write_block)
		race(pass, size / BLOCK, 0);
	else
		race(pass, 2, atol(argv[5]));

	for (int who = 0; who < 2; who++) {
		if (lseek(files[who], 0, SEEK_END) != size)
			errx(1, "%s has the wrong size", paths[who]);
		for (long offset = 0; offset < size; offset += BLOCK)
			get(who, offset, BLOCK, BLOCK);
		must(close(files[who]), paths[who]);
	}
}
