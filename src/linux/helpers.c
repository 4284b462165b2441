// SPDX-License-Identifier: GPL-2.0 OR MIT

/* Gives Rust the kernel's inline functions and macros. It sees them without the prefix. */

#include <linux/backing-dev.h>
#include <linux/backing-file.h>
#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/compat.h>
#include <linux/cred.h>
#include <linux/exportfs.h>
#include <linux/file.h>
#include <linux/filelock.h>
#include <linux/freezer.h>
#include <linux/pid_namespace.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/fs_struct.h>
#include <linux/fsnotify.h>
#include <linux/highmem.h>
#include <linux/kthread.h>
#include <linux/migrate.h>
#include <linux/mm.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/pagemap.h>
#include <linux/pipe_fs_i.h>
#include <linux/posix_acl.h>
#include <linux/proc_fs.h>
#include <linux/sched/signal.h>
#include <linux/uio.h>
#include <linux/writeback.h>
#include <net/netns/generic.h>
#include <net/tls.h>

/* Tasks and credentials */
struct task_struct *ficus_get_current(void) { return current; }
struct fs_struct *ficus_current_fs(void) { return current->fs; }
bool ficus_being_killed(void) { return fatal_signal_pending(current); }
bool ficus_signal_is_pending(void) { return signal_pending(current); }
/* For a suspend. A paused cgroup leaves init running, and must not keep locks from those outside it. */
bool ficus_being_frozen(void)
{
	struct task_struct *init = init_pid_ns.child_reaper;

	return freezing(current) && (init->flags & PF_SUSPEND_TASK || freezing(init));
}

bool ficus_in_execve(void) { return current->in_execve; }
bool ficus_in_compat_syscall(void) { return in_compat_syscall(); }
bool ficus_exiting(void) { return current->flags & PF_EXITING; }
bool ficus_is_kernel_thread(void) { return current->flags & PF_KTHREAD; }
unsigned long ficus_file_size_limit(void) { return rlimit(RLIMIT_FSIZE); }
void ficus_get_task_struct(struct task_struct *task) { get_task_struct(task); }
const struct cred *ficus_current_cred(void) { return current_cred(); }
kuid_t ficus_current_fsuid(void) { return current_fsuid(); }
kgid_t ficus_current_fsgid(void) { return current_fsgid(); }
int ficus_current_group_count(void) { return current_cred()->group_info->ngroups; }
kgid_t ficus_current_group(int index) { return current_cred()->group_info->gid[index]; }
const struct cred *ficus_override_creds(const struct cred *cred) { return override_creds(cred); }
void ficus_revert_creds(const struct cred *cred) { revert_creds(cred); }
void ficus_put_cred(const struct cred *cred) { put_cred(cred); }
void ficus_cap_lower(kernel_cap_t *set, int capability) { cap_lower(*set, capability); }

/* Whether another task that is to be frozen is busy, or asleep in a wait that counts as load. */
bool ficus_others_resist_freezing(void)
{
	struct task_struct *process, *task;

	guard(rcu)();
	for_each_process_thread(process, task)
		if (task != current && freezing(task) && !(READ_ONCE(task->__state) & (TASK_FROZEN | TASK_NOLOAD)))
			return true;
	return false;
}

/* Time, waiting and locks */
void ficus_init_delayed_work(struct delayed_work *work, work_func_t run) { INIT_DELAYED_WORK(work, run); }
void ficus_queue_work_after(struct delayed_work *work, unsigned int ms) { queue_delayed_work(system_dfl_wq, work, msecs_to_jiffies(ms)); }
struct workqueue_struct *ficus_alloc_unbound_workqueue(void) { return alloc_workqueue("ficus", WQ_UNBOUND, WQ_MAX_ACTIVE); }
void ficus_start_work(struct workqueue_struct *queue, struct work_struct *work, work_func_t run) { INIT_WORK(work, run); queue_work(queue, work); }
bool ficus_try_mutex(struct mutex *lock) { return mutex_trylock(lock); }
u64 ficus_ktime_get_ns(void) { return ktime_get_ns(); }
u64 ficus_ktime_get_coarse_ns(void) { return ktime_get_coarse_ns(); }
unsigned long ficus_msecs_to_jiffies(unsigned int ms) { return msecs_to_jiffies(ms); }
bool ficus_sleep_unless_signalled(unsigned int ms) { schedule_timeout_interruptible(msecs_to_jiffies(ms)); return signal_pending(current); }
void ficus_init_waitqueue_head(wait_queue_head_t *queue) { init_waitqueue_head(queue); }
void ficus_wake_up(wait_queue_head_t *queue) { wake_up(queue); }
void ficus_wake_up_all(wait_queue_head_t *queue) { wake_up_all(queue); }
void ficus_spin_lock(spinlock_t *lock) { spin_lock(lock); }
void ficus_spin_unlock(spinlock_t *lock) { spin_unlock(lock); }
bool ficus_may_log(void) { static DEFINE_RATELIMIT_STATE(state, 5 * HZ, 50); return __ratelimit(&state); }

/* Dynamic debug switches each call site by itself. A line is formatted only if its site is on. */
void ficus_trace_propagation(const void *line) { pr_debug("ficus: propagation: %pA\n", line); }
void ficus_trace_reconciliation(const void *line) { pr_debug("ficus: reconciliation: %pA\n", line); }
void ficus_trace_grafting(const void *line) { pr_debug("ficus: grafting: %pA\n", line); }

/* Memory */
void *ficus_kmalloc(size_t size) { return kmalloc(size, GFP_KERNEL | __GFP_NOWARN); }
void ficus_pagefault_disable(void) { pagefault_disable(); }
void ficus_pagefault_enable(void) { pagefault_enable(); }
struct kmem_cache *ficus_kmem_cache_create(const char *name, unsigned int size, unsigned int align, slab_flags_t flags) { return kmem_cache_create(name, size, align, flags, NULL); }
void *ficus_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache) { return alloc_inode_sb(sb, cache, GFP_KERNEL); }
unsigned int ficus_memalloc_nofs_save(void) { return memalloc_nofs_save(); }
void ficus_memalloc_nofs_restore(unsigned int flags) { memalloc_nofs_restore(flags); }
void *ficus_kmap_local_folio(struct folio *folio) { return kmap_local_folio(folio, 0); }
void ficus_kunmap_local(void *address) { kunmap_local(address); }
void ficus_flush_dcache_folio(struct folio *folio) { flush_dcache_folio(folio); }
void ficus_folio_put(struct folio *folio) { folio_put(folio); }
bool ficus_folio_test_uptodate(struct folio *folio) { return folio_test_uptodate(folio); }
void ficus_folio_mark_uptodate(struct folio *folio) { folio_mark_uptodate(folio); }
void ficus_folio_start_writeback(struct folio *folio) { folio_start_writeback(folio); }
struct folio *ficus_readahead_folio(struct readahead_control *control) { return readahead_folio(control); }
struct folio *ficus_write_begin_get_folio(struct address_space *mapping, pgoff_t index) { return write_begin_get_folio(NULL, mapping, index, PAGE_SIZE); }
bool ficus_mapping_is_dirty(struct address_space *mapping) { return mapping_tagged(mapping, PAGECACHE_TAG_DIRTY) || mapping_tagged(mapping, PAGECACHE_TAG_WRITEBACK); }
void ficus_mapping_set_error(struct address_space *mapping, int error) { mapping_set_error(mapping, error); }
loff_t ficus_folio_pos(struct folio *folio) { return folio_pos(folio); }
bool ficus_vma_is_shared_maywrite(struct vm_area_struct *vma) { return vma_is_shared_maywrite(vma); }
struct file *ficus_fault_file(struct vm_fault *fault) { return fault->vma->vm_file; }
struct folio *ficus_fault_folio(struct vm_fault *fault) { return page_folio(fault->page); }
size_t ficus_folio_size(struct folio *folio) { return folio_size(folio); }
vm_fault_t ficus_vmf_fs_error(int error) { return vmf_fs_error(error); }

/* Inodes */
void ficus_inode_lock(struct inode *inode) { inode_lock(inode); }
int ficus_inode_lock_killable(struct inode *inode) { return inode_lock_killable(inode); }
bool ficus_inode_trylock(struct inode *inode) { return inode_trylock(inode); }
bool ficus_inode_trylock_shared(struct inode *inode) { return inode_trylock_shared(inode); }
/* The low bits of either owner are flags; with the lowest set, a reader is named. */
#ifdef CONFIG_PREEMPT_RT
bool ficus_inode_is_locked_by_current(struct inode *inode) { return ((unsigned long)READ_ONCE(inode->i_rwsem.rwbase.rtmutex.owner) & ~1UL) == (unsigned long)current; }
#else
bool ficus_inode_is_locked_by_current(struct inode *inode) { return (atomic_long_read(&inode->i_rwsem.owner) & ~2UL) == (unsigned long)current; }
#endif
bool ficus_inode_is_locked(struct inode *inode) { return inode_is_locked(inode); }
void ficus_inode_unlock(struct inode *inode) { inode_unlock(inode); }
void ficus_inode_lock_shared(struct inode *inode) { inode_lock_shared(inode); }
void ficus_inode_unlock_shared(struct inode *inode) { inode_unlock_shared(inode); }
void ficus_inode_set_remote_lock_class(struct inode *inode) { static struct lock_class_key remote; lockdep_set_class(&inode->i_rwsem, &remote); }
bool ficus_inode_is_casefolded(struct inode *inode) { return IS_CASEFOLDED(inode); }
bool ficus_inode_is_encrypted(struct inode *inode) { return IS_ENCRYPTED(inode); }
void ficus_sb_start_pagefault(struct super_block *sb) { sb_start_pagefault(sb); }
void ficus_sb_end_pagefault(struct super_block *sb) { sb_end_pagefault(sb); }
bool ficus_inode_is_new(struct inode *inode) { return inode_state_read_once(inode) & I_NEW; }
bool ficus_inode_is_open_for_write(struct inode *inode) { return inode_is_open_for_write(inode); }
bool ficus_inode_is_open_for_read(struct inode *inode) { return atomic_read(&inode->i_readcount) > 0; }
void ficus_remove_inode_hash(struct inode *inode) { remove_inode_hash(inode); }
loff_t ficus_i_size_read(struct inode *inode) { return i_size_read(inode); }
void ficus_i_size_write(struct inode *inode, loff_t size) { i_size_write(inode, size); }
struct timespec64 ficus_inode_get_atime(struct inode *inode) { return inode_get_atime(inode); }
struct timespec64 ficus_inode_get_mtime(struct inode *inode) { return inode_get_mtime(inode); }
struct timespec64 ficus_inode_get_ctime(struct inode *inode) { return inode_get_ctime(inode); }
void ficus_inode_set_atime_to_ts(struct inode *inode, struct timespec64 time) { inode_set_atime_to_ts(inode, time); }
void ficus_inode_set_mtime_to_ts(struct inode *inode, struct timespec64 time) { inode_set_mtime_to_ts(inode, time); }
void ficus_mark_inode_dirty_sync(struct inode *inode) { mark_inode_dirty_sync(inode); }
void ficus_posix_acl_release(struct posix_acl *acl) { posix_acl_release(acl); }

/* Names and mounts */
struct dentry *ficus_dget(struct dentry *dentry) { return dget(dentry); }
bool ficus_d_unlinked(struct dentry *dentry) { return d_unlinked(dentry); }
bool ficus_d_unhashed(struct dentry *dentry) { return d_unhashed(dentry); }
unsigned int ficus_d_count(struct dentry *dentry) { return d_count(dentry); }
/* Its references, less those of its children. */
int ficus_d_direct_count(struct dentry *dentry)
{
	struct dentry *child;
	int count;

	guard(spinlock)(&dentry->d_lock);
	count = d_count(dentry);
	hlist_for_each_entry(child, &dentry->d_children, d_sib)
		count--;
	return count;
}

/* A reference to the child that is a directory in use, after @skip such others; or NULL. */
struct dentry *ficus_busy_subdirectory(struct dentry *parent, size_t skip)
{
	struct dentry *child, *found = NULL;

	guard(spinlock)(&parent->d_lock);
	hlist_for_each_entry(child, &parent->d_children, d_sib) {
		spin_lock_nested(&child->d_lock, DENTRY_D_LOCK_NESTED);
		if (child->d_lockref.count > 0 && d_is_dir(child) && !skip--)
			found = dget_dlock(child);
		spin_unlock(&child->d_lock);
		if (found)
			break;
	}
	return found;
}

bool ficus_is_dead_directory(struct inode *inode) { return IS_DEADDIR(inode); }
bool ficus_d_is_dir(struct dentry *dentry) { return d_is_dir(dentry); }
bool ficus_d_mountpoint(struct dentry *dentry) { return d_mountpoint(dentry); }
bool ficus_super_is_dying(struct super_block *sb) { return atomic_read(&sb->s_active) == 0; }
void ficus_init_list_head(struct list_head *list) { INIT_LIST_HEAD(list); }
bool ficus_list_empty_careful(struct list_head *list) { return list_empty_careful(list); }
int ficus_vfs_parse_fs_string(struct fs_context *fc, const char *key, const char *value) { return vfs_parse_fs_string(fc, key, value); }
bool ficus_is_idmapped_mnt(struct vfsmount *mnt) { return is_idmapped_mnt(mnt); }
void ficus_errorf(struct fs_context *fc, const char *text, int length) { errorf(fc, "%.*s", length, text); }
unsigned int ficus_fs_parameter_type(struct fs_parameter *parameter) { return parameter->type; }

/* Block devices */
struct buffer_head *ficus_sb_bread(struct super_block *sb, sector_t block) { return sb_bread(sb, block); }
void ficus_brelse(struct buffer_head *buffer) { brelse(buffer); }
bool ficus_bdev_write_cache(struct block_device *device) { return bdev_write_cache(device); }

/* Files */
void ficus_get_file(struct file *file) { get_file(file); }
void ficus_file_start_write(struct file *file) { file_start_write(file); }
void ficus_file_end_write(struct file *file) { file_end_write(file); }
int ficus_iocb_flags(struct file *file) { return iocb_flags(file); }
void ficus_init_sync_kiocb(struct kiocb *iocb, struct file *file) { init_sync_kiocb(iocb, file); }
void ficus_file_accessed(struct file *file) { file_accessed(file); }
int ficus_wait_for_pipe(struct pipe_inode_info *pipe) { return wait_event_interruptible(pipe->rd_wait, !pipe_is_empty(pipe) || !READ_ONCE(pipe->writers)); }
void *ficus_pde_data(struct inode *inode) { return pde_data(inode); }
bool ficus_is_sync_kiocb(struct kiocb *iocb) { return is_sync_kiocb(iocb); }
int ficus_finish_open_simple(struct file *file) { return finish_open_simple(file, 0); }
bool ficus_is_delegation(struct file_lease *lease) { return lease->c.flc_flags & FL_DELEG; }
int ficus_break_lease(struct inode *inode, unsigned int flags) { return break_lease(inode, flags); }
int ficus_inode_write_count(struct inode *inode) { return atomic_read(&inode->i_writecount); }

ssize_t ficus_kernel_append(struct file *file, const void *data, size_t size, loff_t *end)
{
	struct kvec piece = { (void *)data, size };
	struct iov_iter source;

	iov_iter_kvec(&source, ITER_SOURCE, &piece, 1, size);
	return vfs_iter_write(file, &source, end, RWF_APPEND);
}

/* Looks for anybody's lock that rules out @query, and copies its type and range there. */
bool ficus_find_lock(struct inode *inode, struct file_lock *query)
{
	struct file_lock_context *locks = locks_inode_context(inode);
	struct file_lock *held;

	if (!locks)
		return false;
	guard(spinlock)(&locks->flc_lock);
	for_each_file_lock(held, query->c.flc_flags & FL_FLOCK ? &locks->flc_flock : &locks->flc_posix) {
		if (held->fl_start > query->fl_end || held->fl_end < query->fl_start)
			continue;
		if (lock_is_write(held) || lock_is_write(query)) {
			query->c.flc_type = held->c.flc_type;
			query->fl_start = held->fl_start;
			query->fl_end = held->fl_end;
			return true;
		}
	}
	return false;
}

/* Notification */
bool ficus_inode_is_watched(struct inode *inode) { return rcu_access_pointer(inode->i_fsnotify_marks); }
void ficus_file_set_nonotify(struct file *file) { file_set_fsnotify_mode(file, FMODE_NONOTIFY); }
struct inode *ficus_fsnotify_data_inode(const void *data, int type) { return fsnotify_data_inode(data, type); }
struct dentry *ficus_fsnotify_data_dentry(const void *data, int type) { return fsnotify_data_dentry(data, type); }
struct fsnotify_mark *ficus_fsnotify_iter_sb_mark(struct fsnotify_iter_info *marks) { return fsnotify_iter_sb_mark(marks); }
bool ficus_fsnotify_sb_has_watchers(struct super_block *sb) { return fsnotify_sb_has_watchers(sb); }
void ficus_fsnotify_inode(struct inode *inode, u32 mask) { fsnotify_inode(inode, mask); }
void ficus_fsnotify_inoderemove(struct inode *inode) { fsnotify_inoderemove(inode); }

/* Networking */
void *ficus_net_generic(struct net *net, unsigned int id) { return net_generic(net, id); }
struct proc_dir_entry *ficus_proc_net(struct net *net) { return net->proc_net; }
const char *ficus_tcp_ulp_name(struct sock *sk) { return sk_is_tcp(sk) && inet_csk(sk)->icsk_ulp_ops ? inet_csk(sk)->icsk_ulp_ops->name : ""; }
int ficus_set_socket_option(struct socket *socket, int level, int name, const void *value, unsigned int size) { return socket->ops->setsockopt(socket, level, name, KERNEL_SOCKPTR((void *)value), size); }
void ficus_set_control(struct msghdr *message, void *control, size_t size) { message->msg_control = control; message->msg_controllen = size; }
const struct tls12_crypto_info_aes_gcm_128 *ficus_tls_keys(struct sock *sk, bool sending) { return sending ? &tls_get_ctx(sk)->crypto_send.aes_gcm_128 : &tls_get_ctx(sk)->crypto_recv.aes_gcm_128; }
u64 ficus_tls_records_sent(struct sock *sk) { return get_unaligned_be64(tls_get_ctx(sk)->tx.rec_seq); }
bool ficus_tls_is_duplex(struct sock *sk) { return tls_get_ctx(sk)->tx_conf != TLS_BASE && tls_get_ctx(sk)->rx_conf != TLS_BASE; }
