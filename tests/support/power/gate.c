// Runs a command, and counts the calls by which it and its children change names or make them durable. Once as many
// have been made as the control file allows, each waits for ever.
// gate.ts builds and steers it.
// Usage: gate CONTROL COMMAND...
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

// Shared with the test, and with the other gates that it runs. A limit of 0 is none.
struct control { int calls, removals, call_limit, removal_limit, closed; };

#define GATE(name) \
  BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF)

static struct sock_filter FILTER[] = {
    BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
    GATE(renameat), GATE(renameat2), GATE(linkat), GATE(unlinkat), GATE(mkdirat), GATE(symlinkat),
    GATE(fsync), GATE(fdatasync), GATE(syncfs),
#ifdef SYS_rename
    GATE(rename), GATE(link), GATE(unlink), GATE(rmdir), GATE(mkdir), GATE(symlink),
#endif
    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
};

static int takes_a_name_away(int call) {
#ifdef SYS_rename
  if (call == SYS_rename || call == SYS_unlink || call == SYS_rmdir) return 1;
#endif
  return call == SYS_renameat || call == SYS_renameat2 || call == SYS_unlinkat;
}

static int reached(int count, int limit) { return limit && count >= limit; }

static void serve(int listener, volatile struct control *control) {
  for (;;) {
    struct seccomp_notif call = {0};
    if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &call)) continue;
    if (reached(control->calls, control->call_limit) || reached(control->removals, control->removal_limit)) {
      control->closed = 1;
      continue;
    }
    __sync_fetch_and_add(&control->calls, 1);
    __sync_fetch_and_add(&control->removals, takes_a_name_away(call.data.nr));
    struct seccomp_notif_resp reply = {.id = call.id, .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE};
    ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &reply);
  }
}

int main(int argc, char **argv) {
  struct control *control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED,
                                 open(argv[1], O_RDWR | O_CLOEXEC), 0);
  struct sock_fprog program = {sizeof FILTER / sizeof *FILTER, FILTER};
  int listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &program);
  if (control == MAP_FAILED || listener < 0) return perror("gate"), 1;
  pid_t command = getpid();
  // The child is under the filter too, but makes none of its calls.
  if (fork() == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != command) return 0;
    serve(listener, control);
  }
  execv(argv[2], argv + 2);
  return perror(argv[2]), 1;
}
