// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Prints "PATH SIZE-HASH" for each file below DIRECTORY, and "PATH/ -" for each directory. */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static void print_file(const char *path)
{
	static uint64_t words[1 << 14];
	FILE *file = fopen(path, "r");
	uint64_t hash = 0;
	size_t size = 0, length;

	if (!file)
		err(1, "%s", path);
	while ((length = fread(words, 1, sizeof(words), file))) {
		memset((char *)words + length, 0, -length % sizeof(*words));
		for (size_t i = 0; i * sizeof(*words) < length; i++) {
			hash = (hash + words[i] + 1) * 0x9e3779b97f4a7c15;
			hash ^= hash >> 29;
		}
		size += length;
	}
	if (ferror(file))
		err(1, "%s", path);
	fclose(file);
	printf("%s %zu-%lx\n", path + strlen("./"), size, hash);
}

static int visit(const char *path, const struct stat *status, int type, struct FTW *place)
{
	if (type == FTW_F && S_ISREG(status->st_mode))
		print_file(path);
	else if (type != FTW_D)
		errx(1, "%s is neither a readable file nor a directory", path);
	else if (place->level)
		printf("%s/ -\n", path + strlen("./"));
	return 0;
}

int main(int argc, char **argv)
{
	if (argc != 2)
		errx(2, "usage: fingerprints DIRECTORY");
	if (chdir(argv[1]) || nftw(".", visit, 16, FTW_PHYS))
		err(1, "%s", argv[1]);
	return 0;
}
