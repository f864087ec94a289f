/* Linked into the static hydra only.
 *
 * A static glibc still obeys the machine's /etc/nsswitch.conf, and loads the modules that it names. Those belong to
 * the machine's own C library, and can crash a program that has another one inside. This keeps every lookup to the
 * services that are built in. Users are looked up only to find a home folder when HOME is not set.
 */
#include <nss.h>

#if !__GLIBC_PREREQ(2, 34)
#error "build on a machine with glibc 2.34 or later: before that, even the files and dns services were modules"
#endif

__attribute__((constructor)) static void use_built_in_services(void) {
    __nss_configure_lookup("hosts", "files dns");
    __nss_configure_lookup("passwd", "files");
}
