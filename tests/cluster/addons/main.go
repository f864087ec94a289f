// Command addons gives the throwaway cluster what a cloud would: names, volumes and load balancers.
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
	listen := flag.String("dns", "", "address on which to answer DNS")
	delayFile := flag.String("dns-delay-file", "", "file that, while it exists, holds a delay for each answer")
	root := flag.String("volumes", "", "folder under which volumes are mounted")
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
	names := resolver{core.Services().Lister(), cache.Discovery().V1().EndpointSlices().Lister(), *delayFile}
	disks := provisioner{client, core.PersistentVolumeClaims().Lister(), core.PersistentVolumes().Lister(), *root}
	addresses := balancer{client: client, services: core.Services().Lister()}
	cache.Start(ctx.Done())
	cache.WaitForCacheSync(ctx.Done())

	go func() { log.Fatal(names.serve(*listen)) }()
	for range time.Tick(250 * time.Millisecond) {
		for _, err := range []error{disks.step(ctx), addresses.step(ctx)} {
			if err != nil {
				log.Print(err)
			}
		}
	}
}
