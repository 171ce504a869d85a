"""The traffic that profile-guided optimisation learns from: a little of every kind."""

from .loads import UNKNOWN_TOKENS, Load, claims_at
from .proxies import Keyward
from .rig import Rig
from .throughput import FURTHER, MAIN
from .upstream import Upstream

with Rig() as rig:
    upstream = Upstream(rig, http2=True)
    logged = {"access_log": "/dev/null", "limits": {"issue_rate": "1000000/s"}}
    plain, secure = (Keyward(rig, upstream, tls).start() for tls in (False, True))
    limited = Keyward(rig, upstream, top=logged).start("--allow", "* /**", "--rate", "1000000/s")
    for load, tls in (*MAIN.values(), *FURTHER.values()):
        if load.connections <= 64:
            load.run(secure if tls else plain, 3)
    Load(http2=True).run(secure, 2)
    for load in (Load(), Load("gzip"), UNKNOWN_TOKENS, claims_at(limited.grant())):
        load.run(limited, 2)
    # A profile is written only at a clean exit.
    for keyward in (plain, secure, limited):
        keyward.process.popen.terminate()
        keyward.process.popen.wait()
