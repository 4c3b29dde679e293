package deploy

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

// startAPIServer runs Kubernetes's API server, with no node, and returns its kubectl.
func startAPIServer(t *testing.T) func(args ...string) *testenv.Process {
	t.Helper()
	for _, tool := range []string{"etcd", "kube-apiserver", "kubectl"} {
		testenv.NeedTool(t, tool)
	}
	ns, dir, token := testenv.NewNamespace(t), t.TempDir(), rand.Text()
	ns.Up("lo", "192.0.2.1/32")
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	keyFile := writeFile(t, "key", string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})))
	ns.Start("etcd", "--data-dir", filepath.Join(dir, "etcd"))
	server := ns.Start("kube-apiserver", "--etcd-servers", "http://127.0.0.1:2379", "--cert-dir", dir,
		"--advertise-address", "192.0.2.1", "--service-cluster-ip-range", "10.0.0.0/24",
		"--token-auth-file", writeFile(t, "tokens", token+",admin,1,system:masters"), "--service-account-issuer", "test",
		"--service-account-key-file", keyFile, "--service-account-signing-key-file", keyFile)
	kubectl := func(args ...string) *testenv.Process {
		cmd := exec.Command("kubectl", append([]string{"--server", "https://192.0.2.1:6443", "--token", token,
			"--certificate-authority", filepath.Join(dir, "apiserver.crt"), "--warnings-as-errors"}, args...)...)
		cmd.Env = []string{"HOME=" + dir} // away from the user's own clusters
		return ns.StartCmd(cmd)
	}
	server.WaitUntil("its port", func() bool { return strings.Contains(ns.Run("ss", "-tln"), ":6443") })
	server.WaitUntil("readiness", func() bool { return kubectl("get", "--raw", "/readyz").Wait() == 0 })
	return kubectl
}

func TestAPIServerAcceptsTheManifestsAtTheirStatedSecurityLevels(t *testing.T) {
	t.Parallel()
	kubectl := startAPIServer(t)
	kubectl("create", "namespace", "restricted").Output()
	kubectl("label", "namespace", "restricted", "pod-security.kubernetes.io/warn=restricted").Output()
	apply := func(namespace, name string) *testenv.Process {
		return kubectl("apply", "--validate=strict", "--namespace", namespace, "--filename", shipped(t, "kubernetes/"+name))
	}
	mustMatch(t, apply("restricted", "replicas.yaml").Output(), `\A(\S+ created\n){4}\z`)
	mustFail(t, apply("restricted", "sidecar.yaml"), "would violate PodSecurity")
	mustMatch(t, apply("default", "sidecar.yaml").Output(), "created")
}
