"""Small checkpoints, written by other projects' own classes, and a stand-in for the hub that serves them."""

import contextlib
import hashlib
import json
import re
import threading
from fractions import Fraction
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import torch
import yaml
from safetensors.torch import save_file

from tests.support import RATE

FOUR = ["drums", "bass", "other", "vocals"]
DEMUCS = {"channels": 8, "depth": 2, "nfft": 128, "t_layers": 2, "t_heads": 2, "bottom_channels": 16, "dconv_mode": 3}
ROFORMER = {"dim": 16, "depth": 2, "heads": 2, "dim_head": 8, "time_transformer_depth": 1}
ROFORMER |= {"stft_n_fft": 128, "stft_win_length": 128, "stft_hop_length": 25}
BANDS = {"bs": {"freqs_per_bands": (5, 12, 16, 32)}, "mel": {"num_bands": 6, "sample_rate": RATE}}
COMMIT = "0123456789abcdef0123456789abcdef01234567"


def demucs_model(seed=0, sources=FOUR, **options):
    """The package's model and its arguments."""
    from demucs.htdemucs import HTDemucs

    torch.manual_seed(seed)
    arguments = {"sources": list(sources), "samplerate": RATE, "segment": Fraction(1, 2), **DEMUCS, **options}
    return HTDemucs(**arguments).eval(), arguments


def write_demucs(path, seed=0, klass="demucs.htdemucs.HTDemucs", extra=(), **options):
    def fraction(value):
        return {"_type": "fraction", "numerator": value.numerator, "denominator": value.denominator}

    model, arguments = demucs_model(seed, **options)
    path.parent.mkdir(parents=True, exist_ok=True)
    metadata = {"klass": klass, "args": "[]", "kwargs": json.dumps(arguments | dict(extra), default=fraction)}
    save_file(model.state_dict(), path, metadata)
    return model


def write_bag(folder, name="htdemucs", members=1, **options):
    """With four members, each gives one source. Returns the package's bag."""
    from demucs.apply import BagOfModels

    names = [f"a000000{index}" for index in range(members)]
    models = [write_demucs(folder / f"{each}.safetensors", seed, **options) for seed, each in enumerate(names)]
    weights = torch.eye(4).tolist() if members == 4 else None
    (folder / f"{name}.yaml").write_text(yaml.safe_dump({"models": names, "weights": weights}))
    return BagOfModels(models, weights).eval()


def write_roformer(path, family="bs", stems=1, rate=RATE, chunk=2000, key=None, sizes=None, inference=(), **options):
    """MSST's model, saved with its configuration beside it, and that configuration."""
    from msst.models.bs_roformer import BSRoformer, MelBandRoformer

    torch.manual_seed(0)
    arguments = {**(sizes or ROFORMER | BANDS[family]), "stereo": True, "num_stems": stems, **options}
    model = (BSRoformer if family == "bs" else MelBandRoformer)(**arguments).eval()
    for name, parameter in model.named_parameters():
        if name.endswith("gamma"):  # they start at one, which would hide a misplaced norm
            parameter.data.uniform_(0.5, 1.5)
    training = {"instruments": FOUR[:stems], "target_instrument": None}
    if stems == 1:
        training = {"instruments": ["vocals", "other"], "target_instrument": "vocals"}
    config = {"audio": {"chunk_size": chunk, "sample_rate": rate}, "model": arguments, "training": training}
    config["inference"] = {"num_overlap": 2, "batch_size": 1, **dict(inference)}
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save({key: model.state_dict(), "epoch": 3} if key else model.state_dict(), path)
    path.with_suffix(".yaml").write_text(yaml.dump(config))
    return model, config


@contextlib.contextmanager
def serving_hub(root):
    """Serves `root/OWNER/REPO/FILE` on the loopback address. With `cut` set, downloads of weights end halfway."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            api = re.fullmatch(r"/api/models/([^/]+/[^/?]+)(?:/revision/([^?]+))?(\?.*)?", self.path)
            match = api or re.fullmatch(r"/([^/]+/[^/]+)/resolve/([^/]+)/(.+)", self.path)
            if not match or not (root / match[1]).is_dir():
                return self.answer(404, b"{}", {"X-Error-Code": "RepoNotFound"})
            if match[2] not in (None, "main", "v1", COMMIT):
                return self.answer(404, b"{}", {"X-Error-Code": "RevisionNotFound"})
            if api:
                files = [path.relative_to(root / api[1]) for path in (root / api[1]).rglob("*") if path.is_file()]
                siblings = [{"rfilename": str(path)} for path in files]
                return self.answer(200, json.dumps({"id": api[1], "sha": COMMIT, "siblings": siblings}).encode(), {})
            if not (file := root / match[1] / match[3]).is_file():
                return self.answer(404, b"{}", {"X-Error-Code": "EntryNotFound"})
            content = file.read_bytes()
            headers = {"ETag": f'"{hashlib.sha256(content).hexdigest()}"'}
            return self.answer(200, content, headers, server.cut and file.suffix != ".yaml")

        do_HEAD = do_GET

        def answer(self, status, content, headers, cut=False):
            self.send_response(status)
            for name, value in {"Content-Length": len(content), "X-Repo-Commit": COMMIT, **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(content[: len(content) // 2] if cut else content)

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.cut, server.root = [], False, root
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
