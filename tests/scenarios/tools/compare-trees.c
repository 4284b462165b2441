// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Compares two trees, their roots included: names, type, mode, owner, mtime to the nanosecond,
 * contents, link targets, device numbers, which names share a file, and xattrs, ACLs among them.
 * Prints each difference, and exits with 1 if there is any, or 2 if something cannot be read.
 *
 *   compare-trees [--store|--replicas|--no-times] ONE OTHER
 *
 * With --store, OTHER is a replica's store, and what Ficus keeps there for itself is passed over.
 * Setuid programs, devices and capabilities must be there in the form that confers no rights.
 * --replicas leaves out directories' mtimes, which follow each host's own changes of entries.
 * So does --store.
 * --no-times is for copies made by programs that do not keep every mtime.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define MARKS "trusted.ficus"

static bool store, replicas, no_times, differ;

static void check(bool same, const char *path, const char *what)
{
	if (!same) {
		printf("%s: %s\n", path, what);
		differ = true;
	}
}

static long must(long result, const char *path)
{
	if (result < 0)
		err(2, "%s", path);
	return result;
}

static size_t fill(int fd, char *buffer, size_t size, const char *path)
{
	size_t filled = 0, done;

	while (filled < size && (done = must(read(fd, buffer + filled, size - filled), path)))
		filled += done;
	return filled;
}

static bool same_contents(const char *one, const char *other)
{
	static char x[1 << 17], y[1 << 17];
	int fd = must(open(one, O_RDONLY), one), other_fd = must(open(other, O_RDONLY), other);
	size_t length;
	bool same;

	do {
		length = fill(fd, x, sizeof(x), one);
		same = fill(other_fd, y, sizeof(y), other) == length && !memcmp(x, y, length);
	} while (same && length == sizeof(x));
	close(fd);
	close(other_fd);
	return same;
}

static bool same_target(const char *one, const char *other)
{
	static char x[PATH_MAX], y[PATH_MAX];
	long length = must(readlink(one, x, sizeof(x)), one);

	return must(readlink(other, y, sizeof(y)), other) == length && !memcmp(x, y, length);
}

static void make_inert(struct stat *file)
{
	if (S_ISREG(file->st_mode) && file->st_mode & (S_ISUID | S_ISGID)) {
		file->st_mode &= ~0111;
	} else if (S_ISBLK(file->st_mode) || (S_ISCHR(file->st_mode) && file->st_rdev)) {
		file->st_mode &= S_IFMT;
		file->st_uid = 0;
	}
}

/* With --store, root's capabilities read as the store has them: for a root who is nobody's. */
static long read_xattr(const char *path, bool in_store, const char *name, void *value)
{
	long length = lgetxattr(path, name, value, XATTR_SIZE_MAX);
	struct vfs_ns_cap_data *capabilities = value;

	if (!store || in_store || strcmp(name, "security.capability") || length != XATTR_CAPS_SZ_2)
		return length;
	capabilities->magic_etc += VFS_CAP_REVISION_3 - VFS_CAP_REVISION_2;
	capabilities->rootid = -2;
	return XATTR_CAPS_SZ_3;
}

static bool has_xattrs_of(const char *path, const char *model, bool model_in_store)
{
	static char names[XATTR_LIST_MAX];
	static _Alignas(int) char x[XATTR_SIZE_MAX], y[XATTR_SIZE_MAX];
	char *end = names + must(llistxattr(model, names, sizeof(names)), model);

	for (char *name = names; name < end; name += strlen(name) + 1) {
		long length;

		if (model_in_store && !strncmp(name, MARKS, strlen(MARKS)))
			continue;
		length = must(read_xattr(model, model_in_store, name, x), model);
		if (read_xattr(path, !model_in_store, name, y) != length || memcmp(x, y, length))
			return false;
	}
	return true;
}

/* Files with several names must pair off one to one. */
static bool same_links(ino_t one, ino_t other)
{
	static struct pair { ino_t one, other; struct pair *next; } *pairs;
	struct pair *pair;

	for (pair = pairs; pair; pair = pair->next)
		if (pair->one == one || pair->other == other)
			return pair->one == one && pair->other == other;
	if (!(pair = malloc(sizeof(*pair))))
		err(2, "malloc");
	*pair = (struct pair){ one, other, pairs };
	pairs = pair;
	return true;
}

static void compare(const char *one, const char *other, bool root);

static int is_entry(const struct dirent *entry)
{
	return strcmp(entry->d_name, ".") && strcmp(entry->d_name, "..");
}

static int is_entry_of_store(const struct dirent *entry)
{
	return is_entry(entry) && strcmp(entry->d_name, ".ficus");
}

static void compare_entries(const char *one, const char *other, bool root)
{
	struct dirent **x, **y;
	int count = must(scandir(one, &x, is_entry, alphasort), one);
	int other_count =
		must(scandir(other, &y, root && store ? is_entry_of_store : is_entry, alphasort), other);

	for (int i = 0, j = 0; i < count || j < other_count;) {
		int order = i == count ? 1 : j == other_count ? -1 : strcmp(x[i]->d_name, y[j]->d_name);
		const char *name = order > 0 ? y[j]->d_name : x[i]->d_name;
		char *path, *other_path;

		must(asprintf(&path, "%s/%s", one, name), one);
		must(asprintf(&other_path, "%s/%s", other, name), other);
		check(!order, order < 0 ? path : other_path, "name on this side only");
		if (!order)
			compare(path, other_path, false);
		i += order <= 0;
		j += order >= 0;
		free(path);
		free(other_path);
	}
}

static void compare(const char *one, const char *other, bool root)
{
	struct stat x, y;

	must(lstat(one, &x), one);
	must(lstat(other, &y), other);
	if ((x.st_mode ^ y.st_mode) & S_IFMT) {
		check(false, one, "type");
		return;
	}
	if (store)
		make_inert(&x);
	check(x.st_mode == y.st_mode, one, "mode");
	check(x.st_uid == y.st_uid && x.st_gid == y.st_gid, one, "owner");
	check(no_times || ((replicas || store) && S_ISDIR(x.st_mode)) ||
	      !memcmp(&x.st_mtim, &y.st_mtim, sizeof(x.st_mtim)), one, "mtime");
	check(has_xattrs_of(other, one, false) && has_xattrs_of(one, other, store), one, "xattrs");
	if (S_ISDIR(x.st_mode)) {
		compare_entries(one, other, root);
		return;
	}
	check(x.st_nlink == y.st_nlink && (x.st_nlink == 1 || same_links(x.st_ino, y.st_ino)), one,
	      "links");
	if (S_ISREG(x.st_mode))
		check(x.st_size == y.st_size && same_contents(one, other), one, "contents");
	else if (S_ISLNK(x.st_mode))
		check(same_target(one, other), one, "target");
	else
		check(x.st_rdev == y.st_rdev, one, "device");
}

int main(int argc, char **argv)
{
	char *one, *other;

	store = argc > 1 && !strcmp(argv[1], "--store");
	replicas = argc > 1 && !strcmp(argv[1], "--replicas");
	no_times = argc > 1 && !strcmp(argv[1], "--no-times");
	if (argc != 3 + store + replicas + no_times)
		errx(2, "usage: compare-trees [--store|--replicas|--no-times] ONE OTHER");
	/* The roots may be reached through symbolic links. */
	must(asprintf(&one, "%s/.", argv[argc - 2]), argv[0]);
	must(asprintf(&other, "%s/.", argv[argc - 1]), argv[0]);
	compare(one, other, true);
	return differ;
}
