"""Prints the samples of a packed slice as Extended JSON, without hvdf. docs/packed.md has the format.

    pip install pymongo pcodec xxhash zstandard
    python read_packed.py mongodb://127.0.0.1:27017 FEED CHANNEL_raw_

It is meant for a slice that no writer is packing, and holds the ids that it has seen in memory.
"""

import io
import itertools
import struct
import sys
from collections.abc import Iterator
from typing import Any

import bson
import xxhash
import zstandard
from bson import json_util
from bson.codec_options import CodecOptions, DatetimeConversion
from pcodec import standalone  # type: ignore[import-untyped]
from pymongo import MongoClient
from pymongo.collection import Collection

Document = dict[str, Any]

OPTIONS: CodecOptions[Document] = CodecOptions(datetime_conversion=DatetimeConversion.DATETIME_AUTO)
WHOLE, DOCUMENT = 0, 3
DELTAS, GROUP_CELLS = 18, 128
# The bytes of the types that are kept in cells, and of those in dictionaries that have a fixed size.
NUMBER_BYTES = {1: 8, 8: 1, 9: 8, 16: 4, 18: 8}
FIXED_BYTES = {6: 0, 7: 12, 10: 0, 17: 8, 19: 16, 127: 0, 255: 0}
# What the other types have beside the length that they start with.
BEYOND_LENGTH = {WHOLE: 0, 2: 4, 4: 0, 5: 5, 12: 16, 13: 4, 14: 4, 15: 0}


def read_frame(frame: bytes) -> bytes:
    return frame[1:] if frame[0] == 0 else zstandard.decompress(frame)


def take_varint(stream: io.BytesIO) -> int:
    number = shift = 0
    while (byte := stream.read(1)[0]) >= 128:
        number |= (byte - 128) << shift
        shift += 7
    return number | byte << shift


def take_signed(stream: io.BytesIO) -> int:
    zigzag = take_varint(stream)
    return (zigzag >> 1) ^ -(zigzag & 1)


def read_deltas(content: bytes, count: int) -> list[int]:
    stream = io.BytesIO(content)
    width = stream.read(1)[0]
    step = take_signed(stream)
    deltas: list[int] = []
    while len(deltas) < count:
        words = [stream.read(4) for _ in range(4 * width)]
        lanes = [int.from_bytes(b"".join(words[lane::4]), "little") for lane in range(4)]
        deltas += (step + (lanes[cell % 4] >> (cell // 4 * width)) % 2**width for cell in range(GROUP_CELLS))
    index = 0
    while stream.tell() < len(content):
        index += take_varint(stream)
        deltas[index] += take_signed(stream)
    return [(cell + 2**63) % 2**64 - 2**63 for cell in itertools.accumulate(deltas[:count])]


def read_cells(stream: bytes, count: int) -> list[int]:
    codec, rest = stream[0], stream[1:]
    if codec == DELTAS:
        return read_deltas(rest, count)
    if codec > 8:
        return list(map(int, standalone.simple_decompress(rest).view("int64")))
    least = int.from_bytes(rest[:8], "little", signed=True)
    return [least + int.from_bytes(rest[8 + row * codec : 8 + (row + 1) * codec], "little") for row in range(count)]


def value_length(kind: int, values: bytes, start: int) -> int:
    if kind in FIXED_BYTES:
        return FIXED_BYTES[kind]
    if kind in BEYOND_LENGTH:
        return int.from_bytes(values[start : start + 4], "little") + BEYOND_LENGTH[kind]
    # A regular expression is two strings that end in NUL.
    return values.index(0, values.index(0, start) + 1) + 1 - start


def decode_value(kind: int, value: bytes) -> Any:
    element = bytes([kind or DOCUMENT]) + b"v\0" + value
    return bson.decode(struct.pack("<i", len(element) + 5) + element + b"\0", OPTIONS)["v"]


def read_column(kind: int, cells: list[int], dictionary: bytes | None) -> Iterator[Any]:
    if dictionary is None:
        return (decode_value(kind, struct.pack("<q", cell)[: NUMBER_BYTES[kind]]) for cell in cells)
    plain, start, values = read_frame(dictionary), 0, []
    for _ in range(max(cells) + 1):
        end = start + value_length(kind, plain, start)
        values.append(plain[start:end])
        start = end
    return (decode_value(kind, values[cell]) for cell in cells)


def read_block(block: Document) -> Iterator[Document]:
    assert block["version"] in (1, 2), f"{block['_id']} has another version"
    source_array = bson.encode({"": block["sources"]})[6:-1]
    figures = struct.pack("<4q", block["count"], block["first"], block["last"], block["bytes"])
    checksum = xxhash.xxh3_128_digest((figures if block["version"] > 1 else b"") + source_array + block["header"] + block["data"])
    assert checksum == block["checksum"], f"{block['_id']} is damaged"
    header = bson.decode(read_frame(block["header"]))
    position = 0

    def next_stream(length: int) -> bytes:
        nonlocal position
        position += length
        return bytes(block["data"][position - length : position])

    times, ids, sources, shapes = (
        read_cells(next_stream(header[name]), block["count"]) for name in ("ts", "id", "source", "shape")
    )
    cell_counts = [0] * len(header["columns"])
    for shape in shapes:
        for index in header["shapes"][shape]:
            cell_counts[index] += 1
    values = {}
    for index, column in enumerate(header["columns"]):
        if "cells" in column:
            cells = read_cells(next_stream(column["cells"]), cell_counts[index])
            dictionary = next_stream(column["values"]) if "values" in column else None
            values[index] = read_column(column["type"], cells, dictionary)

    for ts, unique, source, shape in zip(times, ids, sources, shapes, strict=True):
        sample: Document = {"_id": bson.ObjectId(struct.pack(">q", ts)[2:] + unique.to_bytes(6, "big")), "ts": ts}
        documents: dict[int | None, Document] = {None: sample}
        for index in header["shapes"][shape]:
            column = header["columns"][index]
            parent = documents[column.get("parent")]
            if column["type"] == WHOLE:
                sample.update(next(values[index]))
            elif parent is sample and column["key"] == "source":
                sample["source"] = block["sources"][source]
            elif column["type"] == DOCUMENT:
                parent[column["key"]] = documents[index] = {}
            else:
                parent[column["key"]] = next(values[index])
        yield sample


def read_slice(collection: Collection[Document]) -> Iterator[Document]:
    def starting_with(prefix: str) -> list[Document]:
        return list(collection.find({"_id": {"$gte": prefix, "$lt": prefix + "~"}}).sort("_id"))

    fresh = sorted(starting_with("fresh:"), key=lambda block: block["written"])
    deleted = {delete["sample"] for delete in starting_with("deleted:")}
    manifest = collection.find_one({"_id": "manifest"}) or {"runs": []}
    in_runs = (block for run in manifest["runs"] for block in starting_with(f"run:{run['id']}:") if "data" in block)
    seen = set()
    for blocks in (in_runs, fresh):
        for block in blocks:
            for sample in read_block(block):
                key = (sample["_id"], json_util.dumps(sample.get("source")))
                if key not in seen and sample["_id"] not in deleted:
                    seen.add(key)
                    yield sample


if __name__ == "__main__":
    uri, feed, name = sys.argv[1:]
    client: MongoClient[Document] = MongoClient(uri)
    for each in read_slice(client[feed].get_collection(name, OPTIONS)):
        print(json_util.dumps(each))
