/* SPDX-License-Identifier: GPL-2.0 OR MIT */

/* What bindgen reads. Constants are restated so that each has the type of the place it is used. */

#include "helpers.c"

#include <linux/fiemap.h>
#include <linux/posix_acl_xattr.h>
#include <linux/random.h>
#include <linux/seq_file.h>
#include <linux/splice.h>
#include <linux/statfs.h>
#include <linux/xattr.h>

#define CONSTANT(type, name) const type ficus_##name = name

CONSTANT(int, EAGAIN);
CONSTANT(int, ECHILD);
CONSTANT(int, EFAULT);
CONSTANT(int, EIO);
CONSTANT(int, ENOPARAM);
CONSTANT(int, ENOTSUPP);
CONSTANT(int, ENXIO);
CONSTANT(int, EOPENSTALE);
CONSTANT(int, ERESTARTNOHAND);
CONSTANT(int, ERESTARTNOINTR);
CONSTANT(int, ERESTARTSYS);
CONSTANT(int, ERESTART_RESTARTBLOCK);

CONSTANT(int, CAP_SYS_ADMIN);
CONSTANT(int, CAP_SYS_RESOURCE);
CONSTANT(int, TASK_KILLABLE);
CONSTANT(int, TASK_NOLOAD);
CONSTANT(int, NUMA_NO_NODE);

CONSTANT(gfp_t, GFP_KERNEL);

CONSTANT(slab_flags_t, SLAB_ACCOUNT);
CONSTANT(slab_flags_t, SLAB_RECLAIM_ACCOUNT);

CONSTANT(umode_t, S_IALLUGO);
CONSTANT(umode_t, S_IRWXUGO);
CONSTANT(umode_t, S_ISGID);
CONSTANT(umode_t, S_ISUID);
CONSTANT(umode_t, S_ISVTX);

CONSTANT(unsigned int, S_AUTOMOUNT);
CONSTANT(unsigned int, S_NOATIME);
CONSTANT(unsigned int, S_NOCMTIME);
CONSTANT(unsigned int, S_NOSEC);
CONSTANT(unsigned int, ATTR_ATIME);
CONSTANT(unsigned int, ATTR_ATIME_SET);
CONSTANT(unsigned int, ATTR_CTIME);
CONSTANT(unsigned int, ATTR_FORCE);
CONSTANT(unsigned int, ATTR_GID);
CONSTANT(unsigned int, ATTR_KILL_PRIV);
CONSTANT(unsigned int, ATTR_KILL_SGID);
CONSTANT(unsigned int, ATTR_KILL_SUID);
CONSTANT(unsigned int, ATTR_MODE);
CONSTANT(unsigned int, ATTR_MTIME);
CONSTANT(unsigned int, ATTR_MTIME_SET);
CONSTANT(unsigned int, ATTR_SIZE);
CONSTANT(unsigned int, ATTR_UID);
CONSTANT(unsigned int, AT_STATX_DONT_SYNC);
CONSTANT(unsigned int, STATX_BASIC_STATS);
CONSTANT(unsigned int, FS_UPD_ATIME);

CONSTANT(int, MAY_EXEC);
CONSTANT(int, MAY_NOT_BLOCK);
CONSTANT(int, MAY_READ);
CONSTANT(int, MAY_WRITE);
CONSTANT(int, ACL_TYPE_ACCESS);
CONSTANT(int, ACL_TYPE_DEFAULT);
CONSTANT(int, XATTR_CREATE);
CONSTANT(int, XATTR_REPLACE);

CONSTANT(unsigned int, DCACHE_MANAGE_TRANSIT);
CONSTANT(unsigned int, LOOKUP_CREATE);
CONSTANT(unsigned int, LOOKUP_DIRECTORY);
CONSTANT(unsigned int, LOOKUP_FOLLOW);
CONSTANT(unsigned int, LOOKUP_OPEN);
CONSTANT(unsigned int, LOOKUP_PARENT);
CONSTANT(unsigned int, LOOKUP_RCU);
CONSTANT(unsigned int, LOOKUP_RENAME_TARGET);
CONSTANT(unsigned int, LOOKUP_REVAL);
CONSTANT(unsigned int, RENAME_EXCHANGE);
CONSTANT(unsigned int, RENAME_NOREPLACE);

CONSTANT(int, FILEID_INO32_GEN);
CONSTANT(int, FS_RENAME_DOES_D_MOVE);
CONSTANT(int, MNT_NOATIME);
CONSTANT(int, MNT_NODEV);
CONSTANT(int, MNT_NODIRATIME);
CONSTANT(int, MNT_NOSUID);
CONSTANT(int, MNT_RELATIME);
CONSTANT(int, MNT_SHRINKABLE);

CONSTANT(unsigned long, SB_ACTIVE);
CONSTANT(unsigned long, SB_I_NODEV);
CONSTANT(unsigned long, SB_NOSEC);
CONSTANT(unsigned long, SB_POSIXACL);
CONSTANT(unsigned long, SB_RDONLY);

CONSTANT(unsigned int, fs_value_is_flag);
CONSTANT(unsigned int, fs_value_is_string);

CONSTANT(unsigned int, O_DIRECT);
CONSTANT(unsigned int, O_DIRECTORY);
CONSTANT(unsigned int, O_LARGEFILE);
CONSTANT(unsigned int, O_NOATIME);
CONSTANT(unsigned int, O_RDONLY);
CONSTANT(unsigned int, O_RDWR);
CONSTANT(unsigned int, O_SYNC);
CONSTANT(unsigned int, O_TRUNC);

CONSTANT(fmode_t, FMODE_64BITHASH);
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(fmode_t, FMODE_NOCMTIME);
CONSTANT(fmode_t, FMODE_WRITE);

CONSTANT(int, IOCB_APPEND);
CONSTANT(int, IOCB_DIRECT);
CONSTANT(int, IOCB_DSYNC);
CONSTANT(int, IOCB_SYNC);
CONSTANT(int, SEEK_DATA);
CONSTANT(int, SEEK_END);
CONSTANT(int, SEEK_HOLE);
CONSTANT(int, SEEK_SET);

CONSTANT(unsigned int, SPLICE_F_NONBLOCK);

CONSTANT(unsigned int, MSG_MORE);
CONSTANT(unsigned int, MSG_NOSIGNAL);
CONSTANT(unsigned int, MSG_WAITALL);
CONSTANT(unsigned int, SHUT_RDWR);
