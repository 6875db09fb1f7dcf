"""Reading what the W&B client recorded offline, and a stand-in for its server."""

import base64
import contextlib
import hashlib
import json
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from wandb.proto.wandb_internal_pb2 import Record

BLOCK = 32768


def records(folder, kind):
    """The records of one kind in an offline run's .wandb file, which is a LevelDB log after a 7-byte header."""
    (path,) = folder.glob("*.wandb")
    content, position, pending, found = path.read_bytes(), 7, b"", []
    while position + 7 <= len(content):
        if BLOCK - position % BLOCK < 7:
            position += BLOCK - position % BLOCK
            continue
        _, length, piece = struct.unpack_from("<IHB", content, position)
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if piece in (1, 4):  # a whole record, or its last piece
            record, pending = Record.FromString(pending), b""
            if record.HasField(kind):
                found.append(getattr(record, kind))
    return found


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


@contextlib.contextmanager
def artifact_server(content, accepts_runs=False):
    """Serves team/songs/best:latest, holding `content` as model.safetensors. Anything else gets a server error.

    If it `accepts_runs`, one can start, and then none of its data gets through.
    """
    digest = base64.b64encode(hashlib.md5(content).digest()).decode()
    project = {"id": "p", "internalId": "p", "name": "songs", "entity": {"name": "team"}}
    collection = {"__typename": "ArtifactSequence", "name": "best", "project": project}
    artifact = {
        **dict.fromkeys(["description", "metadata", "historyStep", "commitHash", "updatedAt"]),
        **{"__typename": "Artifact", "id": "a", "artifactSequence": collection, "versionIndex": 0, "tags": []},
        **{"artifactType": {"name": "model"}, "ttlDurationSeconds": -1, "ttlIsInherited": True, "state": "COMMITTED"},
        **{"size": len(content), "digest": "d1", "fileCount": 1, "createdAt": "2026-01-01T00:00:00"},
    }
    membership = {"__typename": "ArtifactCollectionMembership", "id": "m", "versionIndex": 0, "aliases": []}
    membership |= {"createdAt": "2026-01-01T00:00:00", "artifactCollection": collection, "artifact": artifact}
    manifest = {
        "version": 1,
        "storagePolicy": "wandb-storage-policy-v1",
        "storagePolicyConfig": {"storageLayout": "V2"},
    }
    manifest["contents"] = {"model.safetensors": {"digest": digest, "size": len(content), "birthArtifactID": "a"}}

    class Handler(BaseHTTPRequestHandler):
        def reply(self, body, status=200):
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_GET(self):
            self.reply(manifest if self.path == "/manifest" else content)

        def do_POST(self):
            request = self.rfile.read(int(self.headers["Content-Length"])).decode(errors="replace")
            if accepts_runs and "RunResumeStatus" in request:
                self.reply({"data": {"model": None}})
            elif accepts_runs and "upsertBucket" in request:
                run = {"id": "r", "name": "r", "displayName": "r", "project": project}
                self.reply({"data": {"upsertBucket": {"bucket": run, "inserted": True}}})
            elif "currentManifest" in request:
                self.reply({"data": {"artifact": {"currentManifest": {"file": {"directUrl": f"{url}/manifest"}}}}})
            elif "artifactCollectionMembership" in request:
                self.reply(
                    {
                        "data": {
                            "project": {
                                "artifactCollectionMembership": membership if "best:latest" in request else None
                            }
                        }
                    }
                )
            elif "features" in request:
                self.reply(
                    {
                        "data": {
                            "serverInfo": {
                                "features": [{"name": "PROJECT_ARTIFACT_COLLECTION_MEMBERSHIP", "isEnabled": True}]
                            }
                        }
                    }
                )
            elif "viewer" in request:
                self.reply({"data": {"viewer": {"id": "u", "entity": "team", "username": "team"}}})
            else:
                self.reply({}, 503)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield url
        server.shutdown()
