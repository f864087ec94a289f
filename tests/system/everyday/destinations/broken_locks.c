/* Preloaded, this makes flock fail with the error number in $FLOCK_ERROR. With 0, flock succeeds and locks nothing. */
#include <errno.h>
#include <stdlib.h>

int flock(int descriptor, int operation) {
    errno = atoi(getenv("FLOCK_ERROR"));
    return errno ? -1 : 0;
}
