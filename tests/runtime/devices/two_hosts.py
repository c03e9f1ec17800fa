"""Start the scenarios in two processes. To be run in network and host-name namespaces of its own.

JAX's CPU collectives listen on whatever the host name resolves to, with no option to pin them.
"""

import fcntl
import socket
import struct
import subprocess
import sys

_SET_INTERFACE_FLAGS, _UP = 0x8914, 1


def main(directory):
    interfaces = [name for _, name in socket.if_nameindex()]
    if interfaces != ["lo"]:
        sys.exit(f"refusing to run beside the interfaces {interfaces}")
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    command = [sys.executable, "-m", "tests.runtime.devices.scenarios", directory]
    hosts = [subprocess.Popen([*command, str(process)]) for process in (0, 1)]
    sys.exit(max(abs(host.wait()) for host in hosts))


if __name__ == "__main__":
    main(sys.argv[1])
