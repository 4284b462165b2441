// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Rebuilds a disk as a power loss would have left it, from a dm-log-writes log of 4 KiB sectors
 * that began on a disk of zeros. Flushes must not have overlapped, and no write may be FUA.
 *
 *   replay-writes LOG                    prints the number of points
 *   replay-writes LOG IMAGE POINT [SEED] rewrites IMAGE, and prints the last mark by then
 *
 * A point is a flush after the first mark that has writes to make stable; they count from 0.
 * The power fails just before it ends. The image has all earlier writes and none of these, or with
 * SEED a random half of their blocks, as a disk's cache might have left it.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define BLOCK 4096
#define MAGIC 0x6a736677736872

enum { FLUSH = 1, FUA = 2, DISCARD = 4, MARK = 8 };

/* The log's first block. Its count of entries is brought up to date at each mark. */
struct header {
	uint64_t magic, version, entries;
	uint32_t block_size;
};

/* Has a block to itself, and what was written follows. */
struct entry {
	uint64_t block, blocks, flags, text_length;
	char text[];
};

struct disk {
	/* For each block, its contents in the log, or NULL for zeros. */
	const char **blocks;
	size_t size;
};

static long must(long result, const char *path)
{
	if (result < 0)
		err(1, "%s", path);
	return result;
}

static const struct entry *next(const struct entry *entry)
{
	return (const void *)entry + BLOCK * (1 + entry->blocks);
}

static const struct header *map_log(const char *path)
{
	int fd = must(open(path, O_RDONLY), path);
	const struct header *log =
		mmap(NULL, must(lseek(fd, 0, SEEK_END), path), PROT_READ, MAP_SHARED, fd, 0);

	if (log == MAP_FAILED)
		err(1, "%s", path);
	if (log->magic != MAGIC || log->version != 1 || log->block_size != BLOCK)
		errx(1, "%s is not a log of %d-byte sectors", path, BLOCK);
	return log;
}

/* The entries before a flush, from the end of the one before. */
struct stretch {
	const struct entry *start, *flush, *last_mark;
};

/* Finds the point WANTED, and returns its number, or else the number of points. */
static long find(const struct header *log, long wanted, struct stretch *found)
{
	const struct entry *entry = (const void *)log + BLOCK;
	bool written = false;
	long point = 0;

	*found = (struct stretch){ .start = entry };
	for (uint64_t i = 0; i < log->entries; i++, entry = next(entry)) {
		if (entry->flags & (FUA | DISCARD) || (entry->flags & FLUSH && entry->blocks))
			errx(1, "entry %lu is more than a plain write, flush or mark", i);
		written |= entry->blocks > 0;
		if (entry->flags & MARK)
			found->last_mark = entry;
		if (!(entry->flags & FLUSH))
			continue;
		if (written && found->last_mark && point++ == wanted) {
			found->flush = entry;
			return wanted;
		}
		found->start = next(entry);
		written = false;
	}
	return point;
}

static void apply(struct disk *disk, const struct entry *entry, const struct entry *end, bool half)
{
	for (; entry != end; entry = next(entry)) {
		if (entry->block + entry->blocks > disk->size && entry->blocks)
			errx(1, "the image is smaller than the disk was");
		for (uint64_t i = 0; i < entry->blocks; i++)
			if (!half || random() & 1)
				disk->blocks[entry->block + i] = (const char *)entry + BLOCK * (1 + i);
	}
}

static void store(const struct disk *disk, int fd, const char *path)
{
	must(ftruncate(fd, 0), path);
	must(ftruncate(fd, disk->size * BLOCK), path);
	for (size_t first = 0, end; first < disk->size; first = end) {
		const char *data = disk->blocks[first];
		ssize_t length = BLOCK;

		end = first + 1;
		if (!data)
			continue;
		for (; end < disk->size && disk->blocks[end] == data + length; end++)
			length += BLOCK;
		if (must(pwrite(fd, data, length, first * BLOCK), path) != length)
			errx(1, "%s: short write", path);
	}
}

int main(int argc, char **argv)
{
	const struct header *log;
	struct stretch point;
	struct disk disk;
	int fd;

	if (argc != 2 && argc != 4 && argc != 5)
		errx(2, "usage: replay-writes LOG [IMAGE POINT [SEED]]");
	log = map_log(argv[1]);
	if (argc == 2) {
		printf("%ld\n", find(log, -1, &point));
		return 0;
	}
	find(log, atol(argv[3]), &point);
	if (!point.flush)
		errx(1, "there is no point %s", argv[3]);

	fd = must(open(argv[2], O_WRONLY), argv[2]);
	disk.size = must(lseek(fd, 0, SEEK_END), argv[2]) / BLOCK;
	if (!(disk.blocks = calloc(disk.size, sizeof(*disk.blocks))))
		err(1, "calloc");
	apply(&disk, (const void *)log + BLOCK, point.start, false);
	if (argv[4]) {
		srandom(atoi(argv[4]));
		apply(&disk, point.start, point.flush, true);
	}
	store(&disk, fd, argv[2]);
	printf("%.*s\n", (int)point.last_mark->text_length, point.last_mark->text);
	return 0;
}
