"""The files in deploy/. Everything that is started listens on 127.0.0.1 alone."""

import contextlib
import json
import os
import runpy
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import psutil
import pytest
import yaml
from distributed import Client, Security

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def run(*command):
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)


def make_certificates(folder):
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    result = run(DEPLOY / "make-certificates.sh", folder)
    assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("deploy") / "certs")


@contextlib.contextmanager
def started(*command):
    process = subprocess.Popen(command, env=ENVIRONMENT, start_new_session=True)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture(scope="module")
def cluster(certificates):
    """The address and the processes of a scheduler and one worker."""
    file, hosts = certificates.parent / "scheduler.json", DEPLOY / "hosts"
    options = ["--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={file}"]
    with started(hosts / "scheduler.sh", certificates / "scheduler", *options) as scheduler:
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        options = ["--no-nanny", f"--local-directory={certificates.parent}"]
        with started(hosts / "worker.sh", certificates / "worker", address, *options) as worker:
            files = {f"tls_client_{part}": str(certificates / f"client/{part}.pem") for part in ("cert", "key")}
            security = Security(tls_ca_file=str(certificates / "client/ca.pem"), **files)
            with Client(address, security=security, set_as_default=False) as client:
                client.wait_for_workers(1, timeout=120)
                addresses = [address, *client.nthreads()]
            yield addresses, [scheduler, worker]


@pytest.mark.skipif(not os.environ.get("DNSGP_SLOW"), reason="slow; set DNSGP_SLOW=1")
def test_a_fit_through_the_cluster_is_right(cluster, certificates, tmp_path):
    check = [sys.executable, DEPLOY / "check.py", cluster[0][0], tmp_path]
    result = run(DEPLOY / "with-tls.sh", certificates / "client", *check)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.startswith("1 worker(s) have run")
    assert not list(tmp_path.iterdir())


def test_by_default_only_loopback_is_bound(cluster):
    for process in cluster[1]:
        sockets = psutil.Process(process.pid).net_connections()
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def is_greeted(address, authority, credentials):
    """Whether Dask's opening message arrives."""
    context = ssl.create_default_context(cafile=authority)
    context.check_hostname = False
    if credentials:
        context.load_cert_chain(credentials / "cert.pem", credentials / "key.pem")
    port = int(address.removeprefix("tls://127.0.0.1:"))
    with socket.create_connection(("127.0.0.1", port), timeout=60) as plain:
        try:
            with context.wrap_socket(plain) as secure:
                return bool(secure.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False


def test_a_client_without_our_certificate_is_refused(cluster, certificates, tmp_path):
    foreign, authority = make_certificates(tmp_path / "other certs"), certificates / "client/ca.pem"
    for address in cluster[0]:
        assert is_greeted(address, authority, certificates / "client")
        assert not is_greeted(address, authority, None)
        assert not is_greeted(address, authority, foreign / "client")


def test_keys_are_private_and_never_replaced(certificates):
    keys = {path: path.read_bytes() for path in certificates.glob("*/key.pem")}
    assert len(set(keys.values())) == 4
    assert not any(path.stat().st_mode & 0o077 for path in keys)
    again = run(DEPLOY / "make-certificates.sh", certificates)
    assert again.returncode == 1
    assert "name a new folder" in again.stderr
    assert keys == {path: path.read_bytes() for path in keys}


def test_scripts_explain_mistakes(certificates, tmp_path):
    for command, message in [
        (["make-certificates.sh", tmp_path / "new", "soon"], "received 'soon'"),
        (["hosts/scheduler.sh", certificates], "Name a role's folder"),
        (["hosts/worker.sh", certificates / "worker", "no-protocol"], "tls://SCHEDULER:PORT"),
    ]:
        result = run(DEPLOY / command[0], *command[1:])
        assert result.returncode
        assert message in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def slurm():
    pytest.importorskip("dask_jobqueue")
    return runpy.run_path(str(DEPLOY / "slurm/cluster.py"))


@pytest.mark.skipif(sys.platform != "linux", reason="loopback is named lo on Linux")
@pytest.mark.filterwarnings("ignore:Port 8787 is already in use")
def test_the_slurm_job_script(slurm, certificates, tmp_path):
    options = f"--port 0 --cores 8 --memory 32GiB --walltime 1-02:00:00 --partition big --logs {tmp_path}"
    with slurm["make_cluster"](slurm["parse"]([str(certificates), *options.split()])) as cluster:
        lines, address = cluster.job_script().strip().splitlines(), cluster.scheduler_address
        assert cluster.scheduler.http_server.address == "127.0.0.1"
    assert address.startswith("tls://127.0.0.1:")
    for directive in ["-p big", "-n 1", "--cpus-per-task=8", "--mem=32G", "-t 1-02:00:00"]:
        assert f"#SBATCH {directive}" in lines
    assert "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1" in lines
    assert shlex.split(lines[-1])[0] == sys.executable
    for option in [
        address,
        "--nworkers 8",
        "--nthreads 1",
        "--memory-limit 4.00GiB",
        "--interface lo",
        "--protocol tls://",
        "--dashboard-address 127.0.0.1:0",
        f"--tls-cert {certificates}/worker/cert.pem",
        f"--tls-key {certificates}/worker/key.pem",
    ]:
        assert f" {option} " in f"{lines[-1]} "


@pytest.mark.parametrize(
    "option",
    [
        "--walltime=soon",
        "--memory=16",
        "--cores=0",
        "--partition=a b",
        "--account=a\nb",
        "--scratch=/my disk",
    ],
)
def test_values_that_would_spoil_the_job_script_are_refused(slurm, certificates, option, capsys):
    with pytest.raises(SystemExit):
        slurm["parse"]([str(certificates), option])
    assert f"error: argument {option.split('=')[0]}" in capsys.readouterr().err


def manifest(name):
    return yaml.safe_load((DEPLOY / "kubernetes" / name).read_text())


def strict(schema):
    """The operator's schema accepts misspelt keys, which Kubernetes would then drop."""
    if isinstance(schema, list):
        return [strict(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if isinstance(schema.get("properties"), dict) else {}
    return closed | {key: strict(value) for key, value in schema.items()}


def test_the_manifests_fit_the_operators_schema():
    jsonschema = pytest.importorskip("jsonschema")
    try:
        files = metadata.files("dask-kubernetes")
    except metadata.PackageNotFoundError:
        pytest.skip("needs dask-kubernetes")
    (file,) = (file for file in files if file.match("crds/daskcluster.yaml"))
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,), cluster = definition["versions"], manifest("cluster.yaml")
    assert cluster["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert cluster["kind"] == definition["names"]["kind"]
    assert set(cluster) == {"apiVersion", "kind", "metadata", "spec"}
    validator = jsonschema.Draft7Validator(strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(cluster["spec"])
    cluster["spec"]["worker"]["spec"] = pod = manifest("client.yaml")["spec"]
    validator.validate(cluster["spec"])
    pod["containers"][0]["volumeMounts"][0]["readonly"] = True
    assert not validator.is_valid(cluster["spec"])


def test_the_manifests_agree_with_each_other():
    cluster, claim = manifest("cluster.yaml"), manifest("store.yaml")
    service, name = cluster["spec"]["scheduler"]["service"], cluster["metadata"]["name"]
    assert (service["type"], service["selector"]["dask.org/cluster-name"]) == ("ClusterIP", name)
    assert claim["spec"]["accessModes"] == ["ReadWriteMany"]
    pods = {role: cluster["spec"][role]["spec"] for role in ("scheduler", "worker")}
    for role, pod in (pods | {"client": manifest("client.yaml")["spec"]}).items():
        (container,), volumes = pod["containers"], {volume["name"]: volume for volume in pod["volumes"]}
        mounts = {mount["mountPath"]: volumes[mount["name"]] for mount in container["volumeMounts"]}
        variables = {variable["name"]: variable.get("value") for variable in container["env"]}
        assert container["image"] == f"dnsgp:{metadata.version('dnsgp')}"
        assert variables["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] == "True"
        assert variables[f"DASK_DISTRIBUTED__COMM__TLS__{role.upper()}__KEY"] == "/tls/key.pem"
        assert mounts["/tls"]["secret"]["secretName"] == f"dnsgp-{role}"
        if role != "scheduler":
            assert mounts["/store"]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
            address = f"tls://{name}-scheduler:{service['ports'][0]['port']}"
            assert address in [*container["args"], *variables.values()]


def test_the_dockerfile_copies_files_that_exist():
    lines = (DEPLOY / "kubernetes/Dockerfile").read_text().splitlines()
    sources = {source for line in lines if line.startswith("COPY") for source in line.split()[1:-1]}
    allowed = (DEPLOY / "kubernetes/Dockerfile.dockerignore").read_text().split()
    assert {"pyproject.toml", "dnsgp"} <= sources
    assert all((ROOT / source).exists() and f"!{source}" in allowed for source in sources)
