// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Prints the mean times of a pass of one call over two trees, which must answer as their original
 * MODEL does.
 *
 *   time-calls stat|open|readdir TREE TREE MODEL MILLISECONDS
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

static void (*call_all)(void);
static int trees[2];

static void pass(int who, long)
{
	must(fchdir(trees[who]), "fchdir");
	call_all();
}

int main(int argc, char **argv)
{
	const char *call = argc == 6 ? argv[1] : "";

	call_all = !strcmp(call, "stat")    ? stat_all :
		   !strcmp(call, "open")    ? open_all :
		   !strcmp(call, "readdir") ? list_all : NULL;
	if (!call_all)
		errx(2, "usage: time-calls stat|open|readdir TREE TREE MODEL MILLISECONDS");
	for (int who = 0; who < 2; who++)
		trees[who] = must(open(argv[2 + who], O_PATH), argv[2 + who]);
	must(chdir(argv[4]), argv[4]);
	must(nftw(".", note, 32, FTW_PHYS), argv[4]);
	for (int who = 0; who < 2; who++)
		pass(who, 0);
	race(pass, 2, atol(argv[5]));
}
