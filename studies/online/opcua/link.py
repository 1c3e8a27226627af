"""The link to an OPC UA server: one request reads all tags, and one writes all commands."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from ....framework.checks import InputError
from ..steps import Sample
from .security import Credentials
from .tags import CLOCK, HEARTBEAT, Key, TagMap
from .values import NUMERIC, BadValue, check_age, good_number, good_value, is_one_of, next_beat

TIMEOUT = 5.0  # seconds for an answer
SERVER_TIME = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
UNKNOWN = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid, ua.StatusCodes.BadAttributeIdInvalid)
REFUSALS = ("BadUser", "BadIdentity", "BadCertificate", "BadSecurity", "No matching endpoints", "certificate mismatch")


class LinkDown(Exception):
    """The server can't be reached, or its answers can't be used."""


class Link:
    """`types` holds the data type of each tag that is written."""

    def __init__(self, tags: TagMap, write: bool) -> None:
        self.tags, self.credentials, self._write = tags, Credentials(tags), write
        self.types: dict[Key, str] = {}
        self._client: Any = None
        self._ids: dict[Key, Any] = {}
        self._proven = False
        self._beat: Any = None
        self._server_time: tuple[datetime | None, float] = None, 0.0

    @property
    def is_up(self) -> bool:
        return self._client is not None

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (InputError, LinkDown):
            raise
        except Exception as error:  # asyncua raises errors of many kinds when a link breaks
            raise LinkDown(str(error) or ("no answer" if isinstance(error, TimeoutError) else repr(error))) from None

    async def connect(self) -> None:
        """What is wrong at the first contact is the user's mistake. Later, the server may just be starting up."""
        # asyncua's own reconnection is left off: it holds a request back, and would deliver a command late.
        self._client = client = Client(self.tags.url, TIMEOUT, watchdog_intervall=TIMEOUT)
        client.name = client.description = "dmckit"
        client.session_timeout = 60_000  # in ms: a runner that was killed soon frees its place
        try:
            with self._talking():
                await self.credentials.give_to(client)
                await client.connect()
                await self._find_nodes()
        except InputError as error:
            raise (LinkDown if self._proven else InputError)(f"{self.tags.name}: {error}") from None
        except LinkDown as error:
            if not self._proven and any(refusal in str(error) for refusal in REFUSALS):
                raise InputError(
                    f"{self.tags.name}: the server refuses the connection: {error}. "
                    "Check [security] and the password, and that the server trusts the certificate."
                ) from None
            raise
        self._proven = True

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with contextlib.suppress(Exception):  # a broken link can't be closed politely
                await client.disconnect()

    async def _find_nodes(self) -> None:
        """A restarted server may number its namespaces anew, so this is done at each connection."""
        spaces = await self._client.get_namespace_array()
        for key, text in self.tags.nodes.items():
            node = ua.NodeId.from_string(text)
            if uri := getattr(node, "NamespaceUri", None):
                if uri not in spaces:
                    raise InputError(f"the namespace of {self.tags.place(key)} isn't one of {', '.join(spaces)}.")
                node = ua.NodeId(node.Identifier, spaces.index(uri))
            self._ids[key] = node
        for key, data in zip(self._ids, await self._read(list(self._ids.values())), strict=True):
            if not self._proven and data.StatusCode is not None and data.StatusCode.value in UNKNOWN:
                raise InputError(f"{self.tags.place(key)} is no variable on the server. Correct its node id.")
            if self._write and key[1] in ("command", "heartbeat"):
                self.types[key] = await self._type_of(key, data)
            if key == HEARTBEAT:
                self._beat = data.Value.Value

    async def _type_of(self, key: Key, data: Any) -> str:
        """A server takes a value only in the node's own type."""
        declared = await self._client.get_node(self._ids[key]).read_data_type()
        kind = str((await data_type_to_variant_type(self._client.get_node(declared))).name)
        if kind == "Variant":  # an abstract type, such as Number
            kind = "Double" if data.Value.Value is None else data.Value.VariantType.name
        if kind not in NUMERIC and (key, kind) != (HEARTBEAT, "Boolean"):
            raise InputError(f"{self.tags.place(key)} holds a {kind}. Name a node that holds a number.")
        return kind

    async def _read(self, nodes: Sequence[Any]) -> list[Any]:
        wanted = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value) for node in nodes]
        request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=wanted)
        with self._talking():
            return list(await self._client.uaclient.read(request))

    async def plant_time(self) -> float | None:
        """The value of the clock tag, if it is good."""
        try:
            return good_number((await self._read([self._ids[CLOCK]]))[0])
        except BadValue:
            return None

    async def read(self) -> Sample:
        tags, keys = self.tags, [key for key in self._ids if key[1] not in ("command", "clock")]
        *answers, server_time = await self._read([*(self._ids[key] for key in keys), SERVER_TIME])
        sample, now = Sample(dict(tags.fixed)), self._now(server_time.Value.Value)
        for key, data in zip(keys, answers, strict=True):
            try:
                if key == HEARTBEAT:
                    self._beat = data.Value.Value
                elif key[1] == "mode":
                    sample.values[key] = float(not is_one_of(good_value(data), tags.automatic[key[0]]))
                else:
                    value = good_number(data, finite=key[1] not in ("low", "high"))
                    if key in tags.stale_after:
                        check_age(data, now, tags.stale_after[key])
                    sample.values[key] = value
            except BadValue as cause:
                sample.bad[key] = f"{tags.place(key)} is {cause}"
        return sample

    def _now(self, shown: Any) -> datetime:
        """Ages go by the server's clock, since this computer's may differ. If it freezes, time goes on all the same."""
        if not isinstance(shown, datetime):
            return datetime.now(UTC)
        if shown != self._server_time[0]:
            self._server_time = shown, time.monotonic()
        return shown + timedelta(seconds=time.monotonic() - self._server_time[1])

    async def write(self, values: Mapping[Key, Any]) -> dict[Key, str]:
        """Returns the writes that were refused, each with its message."""
        items = [
            # No timestamps: many servers refuse a write that has them.
            ua.WriteValue(
                NodeId=self._ids[key],
                AttributeId=ua.AttributeIds.Value,
                Value=ua.DataValue(ua.Variant(value, ua.VariantType[self.types[key]])),
            )
            for key, value in values.items()
        ]
        with self._talking():
            results = await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=items)) if items else []
            answers = zip(values, results, strict=True)
            return {key: f"{self.tags.place(key)} was refused: {own.name}" for key, own in answers if not own.is_good()}

    async def beat(self) -> dict[Key, str]:
        if HEARTBEAT not in self.types:
            return {}
        self._beat = next_beat(self._beat, self.types[HEARTBEAT])
        return await self.write({HEARTBEAT: self._beat})
