// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Prints the mean time of a pass of one call over TREE, which must answer as its original MODEL does.
 *
 *   time-calls stat|open|readdir TREE MODEL MILLISECONDS
 */
#include "tool.h"
#include <dirent.h>
#include <ftw.h>

static struct entry {
	char *path;
	mode_t mode;
	long size; /* For a directory, the length of all its names. */
	struct entry *next;
} *entries;

static long length_of_names(const char *path)
{
	DIR *dir = opendir(path);
	struct dirent *entry;
	long length = 0;

	if (!dir)
		err(1, "%s", path);
	while ((entry = readdir(dir)))
		length += strlen(entry->d_name);
	closedir(dir);
	return length;
}

static int note(const char *path, const struct stat *status, int type, struct FTW *)
{
	static struct entry **last = &entries;

	if (!(*last = malloc(sizeof(**last))))
		err(1, "malloc");
	**last = (struct entry){ strdup(path), status->st_mode,
				 type == FTW_D ? length_of_names(path) : status->st_size, NULL };
	last = &(*last)->next;
	return 0;
}

static void stat_all(void)
{
	struct stat status;

	for (struct entry *entry = entries; entry; entry = entry->next) {
		must(lstat(entry->path, &status), entry->path);
		if (status.st_mode != entry->mode || (!S_ISDIR(entry->mode) && status.st_size != entry->size))
			errx(1, "%s has the wrong mode or size", entry->path);
	}
}

static void open_all(void)
{
	for (struct entry *entry = entries; entry; entry = entry->next)
		if (S_ISREG(entry->mode))
			close(must(open(entry->path, O_RDONLY), entry->path));
}

static void list_all(void)
{
	for (struct entry *entry = entries; entry; entry = entry->next)
		if (S_ISDIR(entry->mode) && length_of_names(entry->path) != entry->size)
			errx(1, "%s lists the wrong names", entry->path);
}

int main(int argc, char **argv)
{
	const char *call = argc == 5 ? argv[1] : "";
	void (*pass)(void) = !strcmp(call, "stat")    ? stat_all :
			     !strcmp(call, "open")    ? open_all :
			     !strcmp(call, "readdir") ? list_all : NULL;
	int tree;

	if (!pass)
		errx(2, "usage: time-calls stat|open|readdir TREE MODEL MILLISECONDS");
	tree = must(open(argv[2], O_PATH), argv[2]);
	must(chdir(argv[3]), argv[3]);
	must(nftw(".", note, 32, FTW_PHYS), argv[3]);
	must(fchdir(tree), argv[2]);
	pass();
	printf("%ld\n", mean_time(pass, atol(argv[4])));
}
