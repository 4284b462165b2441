// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Stops the ext4 file system that holds DIRECTORY as a power cut would. */
#include <err.h>
#include <fcntl.h>
#include <linux/ext4.h>
#include <sys/ioctl.h>

int main(int argc, char **argv)
{
	__u32 how = EXT4_GOING_FLAGS_NOLOGFLUSH;
	int fd;

	if (argc != 2)
		errx(2, "usage: ext4-power-off DIRECTORY");
	fd = open(argv[1], O_RDONLY | O_DIRECTORY);
	if (fd < 0 || ioctl(fd, EXT4_IOC_SHUTDOWN, &how))
		err(1, "%s", argv[1]);
	return 0;
}
