// Command addons gives the throwaway cluster what a cloud would: volumes and load balancers.
package main

import (
	"context"
	"flag"
	"log"
	"os"
	"time"

	"k8s.io/client-go/informers"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/clientcmd"
)

func main() {
	hosts := flag.String("hosts", "", "folder that holds a folder for each host")
	flag.Parse()

	config, err := clientcmd.BuildConfigFromFlags("", os.Getenv("KUBECONFIG"))
	if err != nil {
		log.Fatal(err)
	}
	config.QPS, config.Burst = 200, 400
	client := kubernetes.NewForConfigOrDie(config)
	ctx := context.Background()
	cache := informers.NewSharedInformerFactory(client, 0)
	core := cache.Core().V1()
	disks := provisioner{client, core.PersistentVolumeClaims().Lister(), core.PersistentVolumes().Lister(),
		cache.Storage().V1().StorageClasses().Lister(), *hosts}
	addresses := newBalancer(client, core)
	routes := forwarder{services: core.Services().Lister(), nodes: core.Nodes().Lister()}
	cache.Start(ctx.Done())
	cache.WaitForCacheSync(ctx.Done())

	go repeat(ctx, disks.step)
	go repeat(ctx, addresses.step)
	repeat(ctx, routes.step)
}

func repeat(ctx context.Context, step func(context.Context) error) {
	for range time.Tick(250 * time.Millisecond) {
		if err := step(ctx); err != nil {
			log.Print(err)
		}
	}
}
