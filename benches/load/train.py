"""Sends a little of every kind of traffic, to train profile-guided optimisation."""

from .loads import UNKNOWN_TOKENS, Load, claims_at
from .proxies import Keyward
from .rig import Rig
from .throughput import FURTHER, HTTP2_JOB, MAIN, REAL_JOB
from .upstream import Upstream

with Rig() as rig:
    upstream = Upstream(rig, http2=True)
    logged = {"access_log": "/dev/null", "limits": {"issue_rate": "1000000/s"}}
    plain, secure = (Keyward(rig, upstream, tls).start() for tls in (False, True))
    limited = Keyward(rig, upstream, top=logged).start("--allow", "* /**", "--rate", "1000000/s")
    all_started = [plain, secure, limited]
    for load, tls in (*MAIN.values(), *FURTHER.values()):
        if load.connections <= 64:
            load.run(secure if tls else plain, 3)
    Load(http2=True).run(secure, 1)
    for version, load in (("1.1", HTTP2_JOB), ("2", REAL_JOB)):
        pinned = Keyward(rig, upstream, True, route={"http": version}).start()
        load.run(pinned, 2)
        all_started.append(pinned)
    for load in (Load(), Load("gzip"), UNKNOWN_TOKENS, claims_at(limited.grant())):
        load.run(limited, 2)
    # Keyward writes its profile only when it exits cleanly.
    for keyward in all_started:
        keyward.process.popen.terminate()
        keyward.process.popen.wait()
