/* Preloaded, this gives flock the rules that it has on NFS: an exclusive lock needs a descriptor
 * that is open for writing, and a shared lock needs one that is open for reading. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <unistd.h>

int flock(int descriptor, int operation) {
    int access = fcntl(descriptor, F_GETFL) & O_ACCMODE;
    if (((operation & LOCK_EX) && access == O_RDONLY) || ((operation & LOCK_SH) && access == O_WRONLY)) {
        errno = EBADF;
        return -1;
    }
    return syscall(SYS_flock, descriptor, operation);
}
