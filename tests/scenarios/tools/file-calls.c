// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Tries, in DIR, the system calls that lie beyond plain POSIX, and prints the name of each group
 * that does not behave as on ext4. The files stay. Usage: file-calls DIR
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/io_uring.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#define MUST(so) ((so) ? (void)0 : err(1, "line %d: %s", __LINE__, #so))
#define FAILS(call, error) MUST((call) == -1 && errno == (error))

enum { BLOCK = 4096, MIB = 1 << 20 };

static _Alignas(BLOCK) char data[2 * BLOCK], back[2 * BLOCK];

static int make(const char *name, int flags)
{
	int fd = open(name, O_RDWR | O_CREAT | flags, 0644);

	MUST(fd >= 0);
	return fd;
}

static int filled(const char *name)
{
	int fd = make(name, 0);

	MUST(pwrite(fd, data, sizeof(data), 0) == sizeof(data));
	return fd;
}

static void must_hold_data(int fd)
{
	memset(back, 0, sizeof(back));
	MUST(pread(fd, back, sizeof(back), 0) == sizeof(back) && !memcmp(back, data, sizeof(data)));
}

static struct stat status(int fd)
{
	struct stat found;

	MUST(!fstat(fd, &found));
	return found;
}

static void tmpfiles(void)
{
	int fd = open(".", O_TMPFILE | O_RDWR, 0640), doomed = open(".", O_TMPFILE | O_RDWR | O_EXCL, 0600);
	struct stat named;

	MUST(fd >= 0 && doomed >= 0 && status(fd).st_nlink == 0);
	MUST(write(fd, data, BLOCK) == BLOCK && write(doomed, data, BLOCK) == BLOCK);
	MUST(!fsetxattr(fd, "user.early", "1", 1, 0));
	FAILS(linkat(doomed, "", AT_FDCWD, "doomed", AT_EMPTY_PATH), ENOENT);
	/* Long enough for the publisher to look, before the link and after it. */
	usleep(500000);
	MUST(!linkat(fd, "", AT_FDCWD, "linked", AT_EMPTY_PATH));
	usleep(500000);
	MUST(write(fd, data + BLOCK, BLOCK) == BLOCK && !stat("linked", &named));
	MUST(named.st_ino == status(fd).st_ino && named.st_nlink == 1 && (named.st_mode & 0777) == 0640);
	must_hold_data(make("linked", 0));
}

static void direct(void)
{
	int fd = make("direct", O_DIRECT), cached = make("direct", 0);

	MUST(pwrite(cached, back, BLOCK, 0) == BLOCK && pwrite(fd, data, sizeof(data), 0) == sizeof(data));
	must_hold_data(fd);
	must_hold_data(cached);
	MUST(!fcntl(fd, F_SETFL, 0) && pread(fd, back + 1, 3, 1) == 3);
}

static void aio(void)
{
	int fd = make("aio", O_DIRECT);
	aio_context_t context = 0;
	struct iocb request = { .aio_fildes = fd, .aio_nbytes = sizeof(data) }, *requests = &request;
	struct io_event done;

	MUST(!syscall(SYS_io_setup, 1, &context));
	/* The first write extends the file, and so is done at once; the second is queued. */
	for (int step = 0; step < 3; step++) {
		request.aio_lio_opcode = step < 2 ? IOCB_CMD_PWRITE : IOCB_CMD_PREAD;
		request.aio_buf = (uintptr_t)(step == 1 ? data : back);
		MUST(syscall(SYS_io_submit, context, 1, &requests) == 1);
		MUST(syscall(SYS_io_getevents, context, 1, 1, &done, NULL) == 1 && done.res == sizeof(data));
	}
	MUST(!memcmp(back, data, sizeof(data)) && status(fd).st_size == sizeof(data));
}

static void uring(void)
{
	struct io_uring_params ring = { 0 };
	int fd = syscall(SYS_io_uring_setup, 8, &ring), files[] = { make("uring", 0), make("uring", O_DIRECT) };
	char *queues = mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, fd, IORING_OFF_SQ_RING);
	struct io_uring_sqe *entry = mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, fd, IORING_OFF_SQES);
	static const int operations[] = { IORING_OP_WRITE, IORING_OP_FSYNC, IORING_OP_READ };

	MUST(fd >= 0 && queues != MAP_FAILED && entry != MAP_FAILED);
	for (unsigned int step = 0; step < 6; step++) {
		int operation = operations[step % 3], length = operation == IORING_OP_FSYNC ? 0 : sizeof(data);
		char *buffer = operation == IORING_OP_WRITE ? data : length ? memset(back, 0, length) : NULL;

		*entry = (struct io_uring_sqe){ .opcode = operation, .fd = files[step / 3],
			.addr = (uintptr_t)buffer, .len = length };
		__atomic_store_n((unsigned int *)(queues + ring.sq_off.tail), step + 1, __ATOMIC_RELEASE);
		MUST(syscall(SYS_io_uring_enter, fd, 1, step + 1, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
		MUST(((struct io_uring_cqe *)(queues + ring.cq_off.cqes))[step].res == length);
		MUST(!length || !memcmp(buffer, data, length));
	}
}

static void copies(void)
{
	int from = filled("original"), spliced = make("spliced", 0), sent = make("sent", 0);
	int copied = make("copied", 0), ends[2];
	off_t offset = 0;

	MUST(!pipe(ends) && splice(from, &offset, ends[1], NULL, sizeof(data), 0) == sizeof(data));
	MUST(splice(ends[0], NULL, spliced, NULL, sizeof(data), 0) == sizeof(data));
	offset = 0;
	MUST(sendfile(sent, from, &offset, MIB) == sizeof(data));
	MUST(copy_file_range(from, NULL, copied, NULL, MIB, 0) == sizeof(data));
	MUST(copy_file_range(from, NULL, copied, NULL, MIB, 0) == 0);
	must_hold_data(spliced);
	must_hold_data(sent);
	must_hold_data(copied);
}

static int sparse(const char *name)
{
	int fd = filled(name);

	MUST(pwrite(fd, data, BLOCK, 4 * MIB) == BLOCK && !ftruncate(fd, 8 * MIB) && !fsync(fd));
	return fd;
}

static void seek_hole(void)
{
	int fd = sparse("holes");

	MUST(lseek(fd, 0, SEEK_HOLE) == sizeof(data) && lseek(fd, MIB, SEEK_DATA) == 4 * MIB);
	FAILS(lseek(fd, 6 * MIB, SEEK_DATA), ENXIO);
}

static void fiemap(void)
{
	struct fiemap *map = calloc(1, sizeof(*map) + 4 * sizeof(map->fm_extents[0]));

	*map = (struct fiemap){ .fm_length = FIEMAP_MAX_OFFSET, .fm_extent_count = 4 };
	MUST(!ioctl(sparse("extents"), FS_IOC_FIEMAP, map) && map->fm_mapped_extents == 2);
	MUST(map->fm_extents[1].fe_logical == 4 * MIB && map->fm_extents[1].fe_flags & FIEMAP_EXTENT_LAST);
}

static void allocation(void)
{
	int fd = filled("allocated");

	MUST(!fallocate(fd, FALLOC_FL_KEEP_SIZE, 0, MIB) && status(fd).st_blocks >= MIB / 512);
	MUST(!fallocate(fd, FALLOC_FL_INSERT_RANGE, 0, BLOCK) && status(fd).st_size == 3 * BLOCK);
	MUST(!fallocate(fd, FALLOC_FL_COLLAPSE_RANGE, 0, BLOCK));
	must_hold_data(fd);
	MUST(!fallocate(fd, FALLOC_FL_ZERO_RANGE, 10, 5));
	MUST(!fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, BLOCK, MIB));
	MUST(pread(fd, back, sizeof(back), 0) == sizeof(data) && back[9] && !back[14] && back[15] && !back[BLOCK]);
}

static void statx_details(void)
{
	unsigned int wanted = STATX_BASIC_STATS | STATX_BTIME | STATX_DIOALIGN;
	struct statx found;

	MUST(!statx(filled("statx"), "", AT_EMPTY_PATH, wanted, &found) && (found.stx_mask & wanted) == wanted);
	MUST(found.stx_size == sizeof(data) && found.stx_dio_offset_align > 0);
	MUST(labs(found.stx_btime.tv_sec - found.stx_mtime.tv_sec) < 60);
}

/* Every entry that stays is listed once, whatever comes and goes, and a position outlasts changes. */
static void listing(void)
{
	enum { COUNT = 300 };
	int seen[COUNT] = { 0 }, count = 0, number;
	char name[300], marked[300] = "";
	struct dirent *entry;
	struct stat found;
	long mark = 0, here;
	DIR *dir;

	MUST(!mkdir("listed", 0755) && !chdir("listed"));
	for (number = 0; number < COUNT; number++)
		MUST(sprintf(name, "stays-%d", number) && !mknod(name, S_IFREG | 0644, 0));
	MUST(dir = opendir("."));
	while (here = telldir(dir), entry = readdir(dir)) {
		if (sscanf(entry->d_name, "stays-%d", &number) != 1)
			continue;
		MUST(!stat(entry->d_name, &found) && found.st_ino == entry->d_ino && entry->d_type == DT_REG);
		MUST(!seen[number]++);
		if (++count == COUNT / 2)
			mark = here, strcpy(marked, entry->d_name);
		if (count % 10)
			continue;
		MUST(sprintf(name, "comes-%d", count) && !symlink("x", name));
		MUST(count == COUNT / 2 || !unlink(entry->d_name));
		seekdir(dir, telldir(dir));
	}
	seekdir(dir, mark);
	MUST(count == COUNT && (entry = readdir(dir)) && !strcmp(entry->d_name, marked));
}

static void locks(void)
{
	int fd = filled("locked"), other = make("locked", 0), verdict;
	struct flock range = { .l_type = F_WRLCK, .l_start = 10, .l_len = 10 }, asked = range;

	MUST(!flock(fd, LOCK_EX));
	FAILS(flock(other, LOCK_SH | LOCK_NB), EWOULDBLOCK);
	MUST(!flock(fd, LOCK_UN) && !flock(other, LOCK_SH | LOCK_NB) && !fcntl(fd, F_SETLK, &range));
	FAILS(fcntl(other, F_OFD_SETLK, &range), EAGAIN);
	if (!fork())
		_exit(fcntl(fd, F_GETLK, &asked) || asked.l_type != F_WRLCK || asked.l_pid != getppid());
	MUST(wait(&verdict) > 0 && verdict == 0);
}

static void unlinked(void)
{
	int fd = make("unlinked", 0), again;
	char path[40];

	MUST(!unlink("unlinked") && write(fd, data, sizeof(data)) == sizeof(data) && !fsync(fd));
	MUST(!fchmod(fd, 0600) && status(fd).st_nlink == 0 && (status(fd).st_mode & 0777) == 0600);
	MUST(sprintf(path, "/proc/self/fd/%d", fd) && (again = open(path, O_RDWR)) >= 0);
	must_hold_data(again);
	FAILS(linkat(fd, "", AT_FDCWD, "revived", AT_EMPTY_PATH), ENOENT);
}

static void handles(void)
{
	struct file_handle *handle = malloc(sizeof(*handle) + MAX_HANDLE_SZ);
	int fd = filled("handled"), dir = open(".", O_RDONLY), mount, found;

	handle->handle_bytes = MAX_HANDLE_SZ;
	MUST(!name_to_handle_at(AT_FDCWD, "handled", handle, &mount, 0) && !close(fd));
	MUST(!rename("handled", "handled-still") && (found = open_by_handle_at(dir, handle, O_RDWR)) >= 0);
	must_hold_data(found);
	MUST(!close(found) && !unlink("handled-still"));
	FAILS(open_by_handle_at(dir, handle, O_RDONLY), ESTALE);
}

static void privileges(void)
{
	static const uint32_t capability[] = { 0x02000000, 1 << 13, 0, 0, 0 };
	int written = filled("setuid-written"), cut = filled("setuid-cut"), punched = filled("setuid-punched");
	int labelled = filled("labelled"), capable = filled("capable");

	MUST(!fchmod(written, 06777) && !fchmod(cut, 06777) && !fchmod(punched, 06777));
	MUST(!fsetxattr(labelled, "security.label", "x", 1, 0));
	MUST(!fsetxattr(capable, "security.capability", capability, sizeof(capability), 0));
	MUST(!setgid(1000) && !setuid(1000));
	MUST(write(written, "x", 1) == 1 && !ftruncate(cut, 1) && write(capable, "x", 1) == 1);
	MUST(!fallocate(punched, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, BLOCK));
	MUST(((status(written).st_mode | status(cut).st_mode | status(punched).st_mode) & 06000) == 0);
	FAILS(fgetxattr(capable, "security.capability", NULL, 0), ENODATA);
	FAILS(fsetxattr(labelled, "security.label", "y", 1, 0), EPERM);
	MUST(fgetxattr(labelled, "security.label", back, 9) == 1 && back[0] == 'x');
}

static void syncing(void)
{
	int fd = make("synced", O_DSYNC);

	MUST(write(fd, data, sizeof(data)) == sizeof(data) && !fdatasync(fd) && !syncfs(fd));
	MUST(!sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE) && !fsync(open(".", O_RDONLY)));
	MUST(!posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED));
	must_hold_data(fd);
}

int main(int argc, char **argv)
{
#define GROUP(name) { #name, name }
	static const struct { const char *name; void (*run)(void); } groups[] = {
		GROUP(tmpfiles), GROUP(direct), GROUP(aio), GROUP(uring), GROUP(copies), GROUP(seek_hole),
		GROUP(fiemap), GROUP(allocation), GROUP(statx_details), GROUP(listing), GROUP(locks),
		GROUP(unlinked), GROUP(handles), GROUP(privileges), GROUP(syncing),
	};

	if (argc != 2)
		errx(2, "usage: file-calls DIR");
	MUST(!chdir(argv[1]));
	for (size_t i = 0; i < sizeof(data); i++)
		data[i] = i % 251 + 1;
	for (size_t i = 0; i < sizeof(groups) / sizeof(groups[0]); i++) {
		int verdict;

		fflush(stdout);
		if (!fork()) {
			groups[i].run();
			return 0;
		}
		MUST(wait(&verdict) > 0);
		if (verdict)
			puts(groups[i].name);
	}
	return 0;
}
