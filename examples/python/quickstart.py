"""Puts a file, adds a rule of two copies, and reads the file back, with gRPC alone.

pip install -r requirements.txt && ./generate .
DROVER_TOKEN=... python quickstart.py LEADER:PORT CA_FILE FILE SCOPE:NAME DESTINATION
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import grpc
from blake3 import blake3
from drover.v1 import data_pb2 as data
from drover.v1 import files_pb2 as files
from drover.v1 import rules_pb2 as rules
from drover.v1 import types_pb2 as types
from drover.v1.data_pb2_grpc import DataStub
from drover.v1.files_pb2_grpc import FilesStub
from drover.v1.rules_pb2_grpc import RulesStub

PIECE_BYTES = 1 << 20


class Drover:
    def __init__(self, address: str, ca: bytes, token: str) -> None:
        self.tls = grpc.ssl_channel_credentials(ca)
        self.auth = (("authorization", f"Bearer {token}"),)
        leader = self.connect(types.Endpoint(address=address, tls_name="coordinator.drover"))
        self.files = FilesStub(leader)
        self.rules = RulesStub(leader)

    def connect(self, endpoint: types.Endpoint) -> grpc.Channel:
        options = [("grpc.ssl_target_name_override", endpoint.tls_name)]
        return grpc.secure_channel(endpoint.address, self.tls, options)

    def put(self, name: bytes, content: bytes) -> None:
        digest = bytes([types.HASH_ALGORITHM_BLAKE3]) + blake3(content).digest()
        spec = files.FileSpec(name=name, size=len(content), digest=digest, mode=0o644)
        target = self.files.PlanUpload(files.PlanUploadRequest(files=[spec]), metadata=self.auth).targets[0]

        def requests() -> Iterator[data.UploadRequest]:
            yield data.UploadRequest(open=data.UploadRequest.Open(ticket=target.ticket, simple=True))
            for start in range(0, max(len(content), 1), PIECE_BYTES):
                piece = types.Piece(index=0, data=content[start : start + PIECE_BYTES])
                yield data.UploadRequest(pieces=data.UploadRequest.Pieces(pieces=[piece]))

        *_, last = DataStub(self.connect(target.endpoint)).Upload(requests())
        commit = files.CommitUploadRequest(files=[spec], receipts=[last.stored.receipt])
        committed = self.files.CommitUpload(commit, metadata=self.auth)
        problems = [*last.stored.problems, *committed.refused]
        if problems:
            raise OSError(problems[0].problem.message)

    def replicate(self, name: bytes, copies: int) -> None:
        request = rules.AddRuleRequest(spec=rules.RuleSpec(name=name, copies=copies))
        rule = self.rules.AddRule(request, metadata=self.auth).rule
        while rule.state == rules.RULE_STATE_REPLICATING:
            rule = self.rules.WaitRule(rules.WaitRuleRequest(id=rule.id, wait_millis=10_000), metadata=self.auth).rule
        if rule.state != rules.RULE_STATE_OK:
            raise OSError(rule.trouble.reason)

    def get(self, name: bytes) -> bytes:
        found = self.files.Locate(files.LocateRequest(names=[name]), metadata=self.auth)
        if found.problems:
            raise OSError(found.problems[0].problem.message)
        source = found.sources[0]
        # The agent checks the digest before it sends, since this caller does not say that it will.
        frames = DataStub(self.connect(source.endpoint)).Download(data.DownloadRequest(ticket=source.ticket))
        pieces = [piece for frame in frames for piece in frame.pieces]
        if pieces[-1].HasField("problem"):
            raise OSError(pieces[-1].problem.message)
        return b"".join(piece.data for piece in pieces)


def main(address: str, ca: str, file: str, name: str, destination: str) -> None:
    drover = Drover(address, Path(ca).read_bytes(), os.environ["DROVER_TOKEN"])
    drover.put(os.fsencode(name), Path(file).read_bytes())
    drover.replicate(os.fsencode(name), copies=2)
    Path(destination).write_bytes(drover.get(os.fsencode(name)))


if __name__ == "__main__":
    main(*sys.argv[1:])
