// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Gives the user UID a hard limit of KIB on the file system that holds DIRECTORY. */
#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/quota.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	if (argc != 4)
		errx(2, "usage: set-quota DIRECTORY UID KIB");
	struct dqblk limit = { .dqb_bhardlimit = strtoull(argv[3], NULL, 10), .dqb_valid = QIF_BLIMITS };
	unsigned int command = QCMD((unsigned int)Q_SETQUOTA, USRQUOTA);
	int directory = open(argv[1], O_RDONLY);
	if (directory < 0 || syscall(SYS_quotactl_fd, directory, command, atoi(argv[2]), &limit))
		err(1, "%s", argv[1]);
	return 0;
}
