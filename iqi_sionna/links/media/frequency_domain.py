"""What lies between encoder and receiver, with one gain for each resource element."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, each_block, materialize
from iqi_sionna.channels.response import Interpolated, as_sionna, response_parts
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer
from iqi_sionna.links.custom.parts import takes_blocks
from iqi_sionna.links.media.impairment_chain import Impair, checked_call
from iqi_sionna.links.media.random import BlockNoise

# What is done to each block by itself. Several are joined, so that a block passes them in one go.
BlockStep = Callable[[Any], Quaternion]


class FrequencyDomain:
    """The model of Sionna's `OFDMChannel`.

    Signals stay real tensors `[block, batch, antenna, symbol, part, active subcarrier]`, as the
    encoders make them and the receivers take them. Complex grids between would cost as much again.
    """

    def __init__(self, layout: BlockLayout, num_rx_ant: int) -> None:
        self.layout, self._antennas = layout, num_rx_ant
        self.noise = BlockNoise(layout.num_blocks, num_rx_ant, layout.num_active)

    @property
    def has_ffts(self) -> bool:
        return False

    def watch_delays(self, sampler: ChannelSampler, is_stated: bool) -> None:
        """Have its monitor warn of paths that come too late for this model.

        `is_stated` tells whether the user chose the model. If not, the survey saw no such path.
        """
        prefix = self.layout.cyclic_prefix_length / self.layout.bandwidth
        delays = sampler.survey.frame_delays
        last = prefix + float(np.nanmin(delays))
        text = (
            f"the delay spread exceeds the cyclic prefix of {prefix * 1e6:.3g} us: "
            "{:.3%} of the channel's power arrives after it. The domain 'frequency' hides that "
            "interference, and the default domain shows it"
        )
        if not is_stated:
            last = max(last, float(np.nanmax(delays)))
            text = (
                "{:.3%} of the channel's power arrives outside the delays of its first frames, by "
                "which the link chose a model without interference between symbols. Shuffle a "
                "dataset that is in order, or give domain='time'"
            )
        sampler.monitor.limit_delay(last, tolerance=1e-5, text=text)

    def realise(self, sampler: ChannelSampler, a: Tensor, tau: Tensor) -> Tensor:
        """The channel in the form that `transmit` takes, from `sampler.draw`."""
        return sampler.expand(materialize(response_parts(self.layout.frequencies, a, tau)))

    def path_responses(self, delays: NDArray[Any]) -> NDArray[Any]:
        """What a path of gain one gives, `[path, active subcarrier]`."""
        return np.exp(-2j * np.pi * np.outer(delays, self.layout.frequencies))

    def block_middles(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """The sampler's fine step in the middle of each of these blocks."""
        return 2 * blocks + 0.5

    def transmit(
        self,
        blocks: Quaternion,
        mixers: Sequence[WidelyLinearLayer],
        channel: Tensor,
        at_tx: Impair,
        at_antenna: Impair,
    ) -> Tensor:
        """The signal at the receiver, before noise."""
        batch_size = ops.shape(blocks.parts)[1]
        prepare: BlockStep = _rows
        for mixer in mixers:
            blocks, prepare = self._then(blocks, prepare, mixer, batch_size, 2)
        if at_tx:
            blocks, prepare = self._impaired(each_block(prepare, blocks), at_tx), _unchanged
        return self._impaired(self._faded(blocks, prepare, channel), at_antenna).parts

    def _faded(self, blocks: Quaternion, prepare: BlockStep, channel: Tensor) -> Quaternion:
        return self._each_kind(blocks, prepare, channel)[0]

    def _each_kind(
        self, blocks: Quaternion, prepare: BlockStep, channel: Interpolated
    ) -> list[Quaternion]:
        """Return the prepared blocks through each kind of the channel's values."""

        def fade(blocks: Quaternion, symbols: Tensor, nodes: Tensor) -> list[Quaternion]:
            sent, kinds = prepare(blocks), channel._replace(nodes=nodes[0]).at(symbols)
            return [_through(h, sent) for h in ops.unstack(kinds, axis=2)]

        return each_block(fade, blocks, self._symbols(channel.nodes), channel.nodes[None])

    def _symbols(self, nodes: Tensor) -> Tensor:
        """Return the numbers of each block's symbols, or only the first for a static channel."""
        shape = (1, 1) if nodes.shape[0] == 1 else (self.layout.num_blocks, 2)
        return ops.reshape(ops.arange(math.prod(shape)), shape)

    def receive(
        self, signal: Tensor, noise: Tensor, no: Tensor, mixer: WidelyLinearLayer, at_rx: Impair
    ) -> Quaternion:
        """The received blocks."""
        deviation = ops.reshape(ops.sqrt(no), [-1, 1, 1, 1, 1])

        def add_noise(both: tuple[Tensor, Tensor]) -> Quaternion:
            return Quaternion(both[0] + both[1] * deviation)

        batch_size = ops.shape(signal)[1]
        inputs, step = self._then((signal, noise), add_noise, mixer, batch_size, self._antennas)
        return self._impaired(each_block(step, inputs), at_rx)

    def signal_shape(self, antennas: int) -> tuple[int | None, ...]:
        """One frame, as impairments get it."""
        return 1, antennas, self.layout.num_ofdm_symbols, self.layout.fft_size

    def part_shape(self, is_sent: bool, has_sync: bool) -> tuple[int | None, ...]:
        """`signal_shape` at one end, with all its sizes."""
        return self.signal_shape(2 if is_sent else self._antennas)

    def used(self, x: Tensor) -> Tensor:
        """Of an impairment's output, what the link goes on with."""
        return self.layout.active(x)

    def _then(
        self, inputs: Any, step: BlockStep, mixer: Any, batch_size: Tensor, antennas: int
    ) -> tuple[Any, BlockStep]:
        """Return the inputs and the step that also pass `mixer`. A user's needs the whole grid."""
        if takes_blocks(mixer):
            mix = mixer.for_blocks(self.layout, batch_size, antennas)
            return inputs, lambda x: mix(step(x))
        return self._impaired(each_block(step, inputs), partial(checked_call, mixer)), _unchanged

    def _impaired(self, blocks: Quaternion, impair: Impair) -> Quaternion:
        layout = self.layout
        return layout.to_blocks(impair(materialize(layout.to_grid(blocks)))) if impair else blocks

    def response(self, channel: Tensor) -> Tensor:
        """The frequency response, `[batch, 1, num_rx_ant, 1, 2, symbols or 1, fft_size]`."""
        h = channel.at(ops.reshape(self._symbols(channel.nodes), [-1]))[:, 0]
        return materialize(self.layout.with_nulls(as_sionna(h)))


def _through(h: Tensor, sent: Quaternion) -> Quaternion:
    """Return what the RX antennas get of these rows, through the channel of their blocks."""
    # To [TX antenna, block, batch, RX antenna, symbol, part, subcarrier].
    h = ops.transpose(h, (4, 0, 2, 3, 1, 5, 6))
    first, second = (
        Quaternion(sent.parts[:, :, i : i + 1]).times_complex(h[i, ..., :1, :], h[i, ..., 1:, :])
        for i in (0, 1)
    )
    return (first + second).materialize()


def _rows(blocks: Quaternion) -> Quaternion:
    return blocks.rows().materialize()


def _unchanged(blocks: Quaternion) -> Quaternion:
    return blocks
