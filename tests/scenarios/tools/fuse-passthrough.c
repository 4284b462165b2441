// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Mounts a FUSE file system of one file on POINT, whose data passes through to FILE. Prints
 * "mounted", serves one open, and exits when that is released, so that only a mapping holds FILE.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <linux/fuse.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static int device;
static union {
	struct fuse_in_header header;
	char bytes[1 << 16];
} request;

static void reply(int error, void *body, size_t size)
{
	struct fuse_out_header header = { sizeof(header) + size, -error, request.header.unique };
	struct iovec parts[] = { { &header, sizeof(header) }, { body, size } };

	if (writev(device, parts, 2) < 0)
		err(1, "reply to %u", request.header.opcode);
}

static int open_backing(const char *path)
{
	struct fuse_backing_map map = { .fd = open(path, O_RDWR) };
	int id = ioctl(device, FUSE_DEV_IOC_BACKING_OPEN, &map);

	if (id < 0)
		err(1, "%s", path);
	close(map.fd);
	return id;
}

int main(int argc, char **argv)
{
	struct fuse_init_out init = {
		.major = FUSE_KERNEL_VERSION,
		.minor = FUSE_KERNEL_MINOR_VERSION,
		.flags = FUSE_INIT_EXT,
		.flags2 = FUSE_PASSTHROUGH >> 32,
		.max_write = 4096,
		.max_stack_depth = 2,
	};
	struct fuse_attr_out status = { .attr = { .ino = FUSE_ROOT_ID, .mode = S_IFREG | 0600 } };
	struct fuse_open_out opened = { .open_flags = FOPEN_PASSTHROUGH };
	char options[80];

	if (argc != 3)
		errx(2, "usage: fuse-passthrough FILE POINT");
	device = open("/dev/fuse", O_RDWR);
	snprintf(options, sizeof(options), "fd=%d,rootmode=%o,user_id=0,group_id=0", device, S_IFREG);
	if (device < 0 || mount("passthrough", argv[2], "fuse", 0, options))
		err(1, "%s", argv[2]);
	puts("mounted");
	fflush(stdout);
	while (read(device, &request, sizeof(request)) > 0) {
		switch (request.header.opcode) {
		case FUSE_INIT:
			reply(0, &init, sizeof(init));
			break;
		case FUSE_GETATTR:
			reply(0, &status, sizeof(status));
			break;
		case FUSE_OPEN:
			opened.backing_id = open_backing(argv[1]);
			reply(0, &opened, sizeof(opened));
			break;
		case FUSE_RELEASE:
			reply(0, NULL, 0);
			if (ioctl(device, FUSE_DEV_IOC_BACKING_CLOSE, &opened.backing_id))
				err(1, "closing %s", argv[1]);
			return 0;
		default:
			reply(ENOSYS, NULL, 0);
		}
	}
	err(1, "/dev/fuse");
}
