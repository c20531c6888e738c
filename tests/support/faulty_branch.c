// A FUSE filesystem that shows a directory, and misbehaves on request. faulty_branch.ts builds and steers it.
// Usage: faulty_branch STORE CONTROL MOUNTPOINT
#define _GNU_SOURCE
#define FUSE_USE_VERSION 312
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse3/fuse.h>
#include <sys/mman.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

// Shared with the test. The order of both lists is that of faulty_branch.ts.
struct control { int hanging, failing, error, delay_us, waiting, releases; };
enum { STAT, STATFS, LIST, OPEN, READ, WRITE, SYNC, MAKE, REMOVE, RENAME, CHANGE, XATTR };

static volatile struct control *control;

static int fault(int call) {
  if (control->hanging & 1 << call) {
    int releases = control->releases;
    __sync_fetch_and_add(&control->waiting, 1);
    while (control->hanging & 1 << call && control->releases == releases) usleep(5000);
  }
  if (control->delay_us) usleep(control->delay_us);
  return control->failing & 1 << call ? control->error : 0;
}

// The working directory is the store.
static const char *in_store(const char *path) { return path[1] ? path + 1 : "."; }

#define SERVE(call, expression) \
  { \
    int error = fault(call); \
    if (error) return -error; \
    int result = (expression); \
    return result < 0 ? -errno : result; \
  }
#define PATH in_store(path)

typedef const char *text;
typedef struct fuse_file_info *file;

static int opened(file fi, int fd) { return fd < 0 ? -1 : (fi->fh = fd, 0); }

static int list(text path, void *buffer, fuse_fill_dir_t fill) {
  DIR *directory = opendir(path);
  if (!directory) return -1;
  for (struct dirent *entry; (entry = readdir(directory));) {
    fill(buffer, entry->d_name, &(struct stat){.st_ino = entry->d_ino, .st_mode = DTTOIF(entry->d_type)}, 0, 0);
  }
  return closedir(directory);
}

static int target_of(text path, char *target, size_t size) {
  ssize_t length = readlink(path, target, size - 1);
  return length < 0 ? -1 : (target[length] = 0);
}

static int on_getattr(text path, struct stat *st, file fi) SERVE(STAT, fi ? fstat(fi->fh, st) : lstat(PATH, st))
static int on_readlink(text path, char *target, size_t size) SERVE(STAT, target_of(PATH, target, size))
static int on_statfs(text path, struct statvfs *st) SERVE(STATFS, statvfs(".", st))
static int on_readdir(text path, void *buffer, fuse_fill_dir_t fill, off_t at, file fi, enum fuse_readdir_flags flags)
    SERVE(LIST, list(PATH, buffer, fill))
static int on_open(text path, file fi) SERVE(OPEN, opened(fi, open(PATH, fi->flags)))
static int on_create(text path, mode_t mode, file fi) SERVE(MAKE, opened(fi, open(PATH, fi->flags, mode)))
static int on_read(text path, char *data, size_t size, off_t at, file fi) SERVE(READ, pread(fi->fh, data, size, at))
static int on_write(text path, text data, size_t size, off_t at, file fi) SERVE(WRITE, pwrite(fi->fh, data, size, at))
static int on_fsync(text path, int data_only, file fi) SERVE(SYNC, fsync(fi->fh))
static int on_release(text path, file fi) { return close(fi->fh); }
static int on_mkdir(text path, mode_t mode) SERVE(MAKE, mkdir(PATH, mode))
static int on_mknod(text path, mode_t mode, dev_t device) SERVE(MAKE, mknod(PATH, mode, device))
static int on_symlink(text target, text path) SERVE(MAKE, symlink(target, PATH))
static int on_link(text path, text to) SERVE(MAKE, link(PATH, in_store(to)))
static int on_unlink(text path) SERVE(REMOVE, unlink(PATH))
static int on_rmdir(text path) SERVE(REMOVE, rmdir(PATH))
static int on_rename(text path, text to, unsigned flags)
    SERVE(RENAME, renameat2(AT_FDCWD, PATH, AT_FDCWD, in_store(to), flags))
static int on_chmod(text path, mode_t mode, file fi) SERVE(CHANGE, chmod(PATH, mode))
static int on_chown(text path, uid_t uid, gid_t gid, file fi) SERVE(CHANGE, lchown(PATH, uid, gid))
static int on_truncate(text path, off_t size, file fi) SERVE(CHANGE, fi ? ftruncate(fi->fh, size) : truncate(PATH, size))
static int on_utimens(text path, const struct timespec times[2], file fi)
    SERVE(CHANGE, utimensat(AT_FDCWD, PATH, times, AT_SYMLINK_NOFOLLOW))
static int on_getxattr(text path, text name, char *value, size_t size) SERVE(XATTR, lgetxattr(PATH, name, value, size))
static int on_listxattr(text path, char *names, size_t size) SERVE(XATTR, llistxattr(PATH, names, size))
static int on_setxattr(text path, text name, text value, size_t size, int flags)
    SERVE(CHANGE, lsetxattr(PATH, name, value, size, flags))
static int on_removexattr(text path, text name) SERVE(CHANGE, lremovexattr(PATH, name))

// The kernel keeps nothing, so that every call meets the fault.
static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config) {
  config->use_ino = config->direct_io = 1;
  config->entry_timeout = config->attr_timeout = config->negative_timeout = 0;
  connection->want &= ~FUSE_CAP_READDIRPLUS;
  return NULL;
}

#define ON(name) .name = on_##name
static const struct fuse_operations OPERATIONS = {
    ON(init),     ON(getattr), ON(readlink), ON(statfs),    ON(readdir),  ON(open),        ON(create),
    ON(read),     ON(write),   ON(fsync),    ON(release),   ON(mkdir),    ON(mknod),       ON(symlink),
    ON(link),     ON(unlink),  ON(rmdir),    ON(rename),    ON(chmod),    ON(chown),       ON(truncate),
    ON(utimens),  ON(getxattr), ON(setxattr), ON(listxattr), ON(removexattr),
};

int main(int argc, char **argv) {
  control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[2], O_RDWR), 0);
  struct fuse_args args = FUSE_ARGS_INIT(2, ((char *[]){"faulty", "-oallow_other", NULL}));
  struct fuse *fuse = fuse_new(&args, &OPERATIONS, sizeof OPERATIONS, NULL);
  if (control == MAP_FAILED || !fuse || fuse_mount(fuse, argv[3]) || fuse_daemonize(0) || chdir(argv[1])) return 1;
  umask(0);
  struct fuse_loop_config *threads = fuse_loop_cfg_create();
  fuse_loop_cfg_set_max_threads(threads, 200);
  return fuse_loop_mt(fuse, threads);
}
