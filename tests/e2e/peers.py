"""Clones, fetches shallow or pushes with a Python library: LIBRARY ACTION URL DIRECTORY."""

import os
import sys
from urllib.parse import urlsplit

library, action, url, directory = sys.argv[1:]
home, parts = os.environ["HOME"], urlsplit(url)

if library == "dulwich":
    from dulwich import porcelain

    if action == "push":
        porcelain.push(directory, url, "refs/heads/main")
    else:
        porcelain.clone(url, directory, bare=True, depth=1 if action == "deepen" else None)
else:
    import pygit2

    class Callbacks(pygit2.RemoteCallbacks):
        def credentials(self, *_):
            if parts.scheme == "ssh":
                return pygit2.Keypair(parts.username, f"{home}/user.pub", f"{home}/user", "")
            return pygit2.UserPass(parts.username, parts.password)

        def certificate_check(self, _certificate, valid, _host):
            return valid or parts.scheme == "ssh"  # The host key was made for this test.

    if action == "push":
        pygit2.Repository(directory).remotes["origin"].push(["refs/heads/main"], callbacks=Callbacks())
    else:
        pygit2.clone_repository(url, directory, bare=True, depth=int(action == "deepen"), callbacks=Callbacks())
