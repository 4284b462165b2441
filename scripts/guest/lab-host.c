// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Makes the namespaces and mounts of the lab host NAME, prints its own process id, and stays to
 * hold them. The root is an overlay, so that /etc is the host's own and outlives a reboot, and
 * /mnt is its own without being a mount point.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

static const char *const common[] = {
	"/usr", "/var", "/root", "/home", "/opt", "/src", "/tmp", "/share", "/proc", "/etc/hosts",
};

static int must(int result, const char *what)
{
	if (result < 0)
		err(1, "%s", what);
	return result;
}

/* The host must not inherit an identity or volumes from the VM itself. */
static void make_own_layer(void)
{
	static const char *const dirs[] = { "root", "work", "files", "files/etc", "files/etc/ficus" };

	for (size_t i = 0; i < sizeof(dirs) / sizeof(*dirs); i++)
		must(mkdir(dirs[i], 0777), dirs[i]);
	must(setxattr("files/etc/ficus", "trusted.overlay.opaque", "y", 1, 0), "files/etc/ficus");
	must(mknod("files/etc/voltab", S_IFCHR, 0), "files/etc/voltab");
}

static void mount_disk(const char *image, const char *target)
{
	struct loop_config config = {
		.fd = must(open(image, O_RDWR), image),
		.info.lo_flags = LO_FLAGS_AUTOCLEAR,
	};
	int control = must(open("/dev/loop-control", O_RDWR), "loop-control"), loop;
	char device[32];

	/* Hosts boot at once, so another may take the same free device first. */
	for (;;) {
		sprintf(device, "/dev/loop%d", must(ioctl(control, LOOP_CTL_GET_FREE), "no loop device"));
		loop = must(open(device, O_RDWR), device);
		if (!ioctl(loop, LOOP_CONFIGURE, &config))
			break;
		if (errno != EBUSY)
			err(1, "%s", device);
		close(loop);
	}
	/* A suspend freezes the loop device first, and would then wait for the prefetching thread. */
	must(mount(device, target, "ext4", 0, "no_prefetch_block_bitmaps"), image);
}

int main(int argc, char **argv)
{
	if (argc != 2)
		errx(2, "usage: lab-host NAME");
	setsid();
	must(unshare(CLONE_NEWNET | CLONE_NEWUTS | CLONE_NEWNS), "unshare");
	must(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), "/");
	must(sethostname(argv[1], strlen(argv[1])), "sethostname");

	must(chdir("/lab") ?: chdir(argv[1]), argv[1]);
	if (access("files", F_OK))
		make_own_layer();
	must(mount("root", "root", "overlay", 0, "lowerdir=/,upperdir=files,workdir=work"), "overlay");
	must(chdir("root"), "root");
	for (size_t i = 0; i < sizeof(common) / sizeof(*common); i++)
		must(mount(common[i], common[i] + 1, NULL, MS_BIND, NULL), common[i]);
	must(mount("/dev", "dev", NULL, MS_BIND | MS_REC, NULL), "/dev");
	must(mount("sysfs", "sys", "sysfs", 0, NULL), "/sys");
	must(mount("tmpfs", "run", "tmpfs", 0, "mode=755"), "/run");
	mount_disk("../disk", "srv");
	must(syscall(SYS_pivot_root, ".", "."), "pivot_root");
	must(umount2(".", MNT_DETACH), "the old root");
	must(chdir("/"), "/");

	/* An open loop device or image would keep the disk in use. */
	closefrom(3);
	dprintf(1, "%d\n", getpid());
	closefrom(0);
	for (;;)
		pause();
}
