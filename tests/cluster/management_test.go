package cluster

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/net/websocket"
)

const managementName = "/localhost/nfd/fib/list"

// checkManagementIsRefused asks each exposed face for a management dataset, and expects no answer. It also asks for a
// name that must be answered, which shows that the face works.
func (s *site) checkManagementIsRefused() {
	here := func(command ...string) []string { return command }
	for _, address := range []string{strings.TrimPrefix(s.settle().Endpoint, "tcp://"), s.portForward(here)} {
		check(s.t, expect(s.answers("tcp", address, "/hydra/query/nodes"), "%s answers nothing at all", address))
		check(s.t, expect(!s.answers("tcp", address, managementName), "%s accepts management", address))
	}
	if throwaway != "" {
		// The socket's own path is too long for a socket address, so the test connects through a symbolic link.
		link := filepath.Join(throwaway, "nfd.sock")
		pod := s.pods()[0]
		socket := fmt.Sprintf("/var/lib/kubelet/pods/%s/volumes/kubernetes.io~empty-dir/socket/nfd.sock", pod.UID)
		check(s.t, os.Symlink(hostPath(s.t, pod.Spec.NodeName, socket), link))
		defer os.Remove(link)
		check(s.t, expect(s.answers("unix", link, managementName), "the pod's own socket refuses the request too"))
	}
}

// dial is like net.Dial, but also accepts the network "ws", on which each write is one binary WebSocket message.
func dial(network, address string) (net.Conn, error) {
	if network != "ws" {
		return net.DialTimeout(network, address, timeout)
	}
	connection, err := websocket.Dial("ws://"+address+"/", "", "http://localhost/")
	if err == nil {
		connection.PayloadType = websocket.BinaryFrame
	}
	return connection, err
}

// answers reports whether an Interest for a name brings back Data.
func (s *site) answers(network, address, name string) bool {
	connection, err := dial(network, address)
	check(s.t, err)
	defer connection.Close()

	tlv := func(kind byte, parts ...[]byte) []byte {
		value := bytes.Join(parts, nil)
		return append([]byte{kind, byte(len(value))}, value...)
	}
	var components []byte
	for component := range strings.SplitSeq(name[1:], "/") {
		components = append(components, tlv(8, []byte(component))...)
	}
	const interest, nameType, canBePrefix, mustBeFresh, nonce = 5, 7, 33, 18, 10
	packet := tlv(interest, tlv(nameType, components), tlv(canBePrefix), tlv(mustBeFresh), tlv(nonce, []byte(rand.Text()[:4])))
	_, err = connection.Write(packet)
	check(s.t, err)

	check(s.t, connection.SetReadDeadline(time.Now().Add(4*time.Second)))
	reply := make([]byte, 8800)
	length, _ := connection.Read(reply)
	// A Nack carries the Interest back; Data does not.
	return length > 0 && !bytes.Contains(reply[:length], packet[2:])
}
