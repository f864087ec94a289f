package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/client-go/kubernetes"
	listers "k8s.io/client-go/listers/core/v1"
)

// provisioner makes, grows and removes local volumes. Each is a tmpfs of the claimed size, so that it
// really fills up, and so that it goes away with the cluster's mount namespace.
type provisioner struct {
	client  kubernetes.Interface
	claims  listers.PersistentVolumeClaimLister
	volumes listers.PersistentVolumeLister
	root    string
}

func (p provisioner) step(ctx context.Context) (err error) {
	claims, _ := p.claims.List(labels.Everything())
	for _, claim := range claims {
		volume, missing := p.volumes.Get("pvc-" + string(claim.UID))
		host := claim.Annotations["volume.kubernetes.io/selected-node"]
		switch {
		case claim.DeletionTimestamp != nil:
		case missing != nil && host != "" && claim.Spec.VolumeName == "":
			err = errors.Join(err, p.create(ctx, claim, host))
		case missing == nil && claim.Status.Phase == core.ClaimBound &&
			claim.Spec.Resources.Requests.Storage().Cmp(*claim.Status.Capacity.Storage()) > 0:
			err = errors.Join(err, p.grow(ctx, claim.DeepCopy(), volume.DeepCopy()))
		}
	}
	volumes, _ := p.volumes.List(labels.Everything())
	for _, volume := range volumes {
		if volume.Status.Phase == core.VolumeReleased && volume.DeletionTimestamp == nil {
			// It may be unmounted already, by an earlier step or by a test that lost it on purpose.
			_ = syscall.Unmount(volume.Spec.Local.Path, syscall.MNT_DETACH)
			err = errors.Join(err, p.client.CoreV1().PersistentVolumes().Delete(ctx, volume.Name, meta.DeleteOptions{}))
		}
	}
	return err
}

func (p provisioner) create(ctx context.Context, claim *core.PersistentVolumeClaim, host string) error {
	name := "pvc-" + string(claim.UID)
	path := filepath.Join(p.root, name)
	if _, err := os.Stat(path); err != nil {
		if err := errors.Join(os.MkdirAll(path, 0o755), mount(path, claim, 0)); err != nil {
			return err
		}
	}
	onHost := core.NodeSelectorRequirement{Key: core.LabelHostname, Operator: core.NodeSelectorOpIn, Values: []string{host}}
	_, err := p.client.CoreV1().PersistentVolumes().Create(ctx, &core.PersistentVolume{
		ObjectMeta: meta.ObjectMeta{Name: name},
		Spec: core.PersistentVolumeSpec{
			Capacity:               claim.Spec.Resources.Requests,
			AccessModes:            claim.Spec.AccessModes,
			StorageClassName:       *claim.Spec.StorageClassName,
			ClaimRef:               &core.ObjectReference{Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID},
			PersistentVolumeSource: core.PersistentVolumeSource{Local: &core.LocalVolumeSource{Path: path}},
			NodeAffinity: &core.VolumeNodeAffinity{Required: &core.NodeSelector{
				NodeSelectorTerms: []core.NodeSelectorTerm{{MatchExpressions: []core.NodeSelectorRequirement{onHost}}},
			}},
		},
	}, meta.CreateOptions{})
	return err
}

func (p provisioner) grow(ctx context.Context, claim *core.PersistentVolumeClaim, volume *core.PersistentVolume) error {
	if err := mount(volume.Spec.Local.Path, claim, syscall.MS_REMOUNT); err != nil {
		return err
	}
	volume.Spec.Capacity, claim.Status.Capacity = claim.Spec.Resources.Requests, claim.Spec.Resources.Requests
	if _, err := p.client.CoreV1().PersistentVolumes().Update(ctx, volume, meta.UpdateOptions{}); err != nil {
		return err
	}
	_, err := p.client.CoreV1().PersistentVolumeClaims(claim.Namespace).UpdateStatus(ctx, claim, meta.UpdateOptions{})
	return err
}

// The root is 0755 like a new disk's, so a pod can write only through its fsGroup.
func mount(path string, claim *core.PersistentVolumeClaim, flags uintptr) error {
	options := fmt.Sprintf("mode=755,size=%d", claim.Spec.Resources.Requests.Storage().Value())
	return syscall.Mount("tmpfs", path, "tmpfs", flags, options)
}
