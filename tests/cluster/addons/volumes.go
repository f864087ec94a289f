package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/client-go/kubernetes"
	listers "k8s.io/client-go/listers/core/v1"
	storagelisters "k8s.io/client-go/listers/storage/v1"
)

// Where each host keeps its own volumes. A host cannot see the volumes of another.
const volumesOnHost = "/var/lib/volumes"

// provisioner makes, grows and removes local volumes.
type provisioner struct {
	client  kubernetes.Interface
	claims  listers.PersistentVolumeClaimLister
	volumes listers.PersistentVolumeLister
	classes storagelisters.StorageClassLister
	hosts   string
}

// disk returns the path at which this process mounts a volume. The mount propagates from there to the volume's host.
func (p provisioner) disk(volume *core.PersistentVolume) string {
	return filepath.Join(p.hosts, volume.Labels[core.LabelHostname], volume.Spec.Local.Path)
}

func (p provisioner) serves(claim *core.PersistentVolumeClaim) bool {
	if claim.Spec.StorageClassName == nil {
		return false
	}
	class, err := p.classes.Get(*claim.Spec.StorageClassName)
	return err == nil && class.Provisioner == ownName
}

func (p provisioner) step(ctx context.Context) (err error) {
	claims, _ := p.claims.List(labels.Everything())
	for _, claim := range claims {
		volume, missing := p.volumes.Get("pvc-" + string(claim.UID))
		host := claim.Annotations["volume.kubernetes.io/selected-node"]
		switch {
		case claim.DeletionTimestamp != nil || !p.serves(claim):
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
			_ = syscall.Unmount(p.disk(volume), syscall.MNT_DETACH)
			err = errors.Join(err, p.client.CoreV1().PersistentVolumes().Delete(ctx, volume.Name, meta.DeleteOptions{}))
		}
	}
	return err
}

func (p provisioner) create(ctx context.Context, claim *core.PersistentVolumeClaim, host string) error {
	name := "pvc-" + string(claim.UID)
	onHost := core.NodeSelectorRequirement{Key: core.LabelHostname, Operator: core.NodeSelectorOpIn, Values: []string{host}}
	volume := &core.PersistentVolume{
		ObjectMeta: meta.ObjectMeta{Name: name, Labels: map[string]string{core.LabelHostname: host}},
		Spec: core.PersistentVolumeSpec{
			Capacity:               claim.Spec.Resources.Requests,
			AccessModes:            claim.Spec.AccessModes,
			StorageClassName:       *claim.Spec.StorageClassName,
			ClaimRef:               &core.ObjectReference{Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID},
			PersistentVolumeSource: core.PersistentVolumeSource{Local: &core.LocalVolumeSource{Path: filepath.Join(volumesOnHost, name)}},
			NodeAffinity: &core.VolumeNodeAffinity{Required: &core.NodeSelector{
				NodeSelectorTerms: []core.NodeSelectorTerm{{MatchExpressions: []core.NodeSelectorRequirement{onHost}}},
			}},
		},
	}
	if _, err := os.Stat(p.disk(volume)); err != nil {
		if err := makeDisk(p.disk(volume), volume.Spec.Capacity.Storage().Value()); err != nil {
			return err
		}
	}
	_, err := p.client.CoreV1().PersistentVolumes().Create(ctx, volume, meta.CreateOptions{})
	return err
}

func (p provisioner) grow(ctx context.Context, claim *core.PersistentVolumeClaim, volume *core.PersistentVolume) error {
	if err := setDiskSize(p.disk(volume), claim.Spec.Resources.Requests.Storage().Value()); err != nil {
		return err
	}
	volume.Spec.Capacity, claim.Status.Capacity = claim.Spec.Resources.Requests, claim.Spec.Resources.Requests
	if _, err := p.client.CoreV1().PersistentVolumes().Update(ctx, volume, meta.UpdateOptions{}); err != nil {
		return err
	}
	_, err := p.client.CoreV1().PersistentVolumeClaims(claim.Namespace).UpdateStatus(ctx, claim, meta.UpdateOptions{})
	return err
}
