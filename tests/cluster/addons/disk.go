package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Resizing a mounted ext4 takes CAP_SYS_RESOURCE, which sandboxed CI machines lack. So each file system is made this
// much larger than its claim, with the excess reserved, and it grows by giving up some of the reserve.
const (
	roomToGrowBytes = 128 << 20
	blockBytes      = 4096
)

// makeDisk mounts a new ext4 on a loop device. The device's file has no name and the device clears itself when it
// is unmounted, so nothing outlives the cluster's mount namespaces, however they end.
func makeDisk(path string, bytes int64) error {
	file := path + ".img"
	defer os.Remove(file)
	for _, command := range [][]string{
		{"truncate", "--size", fmt.Sprint(bytes + roomToGrowBytes), file},
		{"mkfs.ext4", "-q", "-m", "0", "-b", fmt.Sprint(blockBytes), "-E", "lazy_itable_init,lazy_journal_init", file},
		{"mount", "--mkdir", "--options", "loop,discard,noinit_itable", file, path},
	} {
		if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			return errors.Join(fmt.Errorf("%s: %w: %s", command[0], err, output), os.Remove(path))
		}
	}
	return setDiskSize(path, bytes)
}

func setDiskSize(path string, bytes int64) error {
	output, err := exec.Command("findmnt", "--noheadings", "--output", "SOURCE", path).Output()
	if err != nil {
		return fmt.Errorf("no disk is mounted at %s: %w", path, err)
	}
	device := filepath.Base(strings.TrimSpace(string(output)))
	var sectors int64
	text, _ := os.ReadFile("/sys/block/" + device + "/size")
	if _, err := fmt.Sscan(string(text), &sectors); err != nil {
		return fmt.Errorf("the size of %s: %w", device, err)
	}
	excess := sectors*512 - bytes
	if excess < 0 {
		return fmt.Errorf("%s cannot grow to %d bytes: a volume grows by %d at most", path, bytes, roomToGrowBytes)
	}
	return os.WriteFile("/sys/fs/ext4/"+device+"/reserved_clusters", fmt.Append(nil, excess/blockBytes), 0)
}
