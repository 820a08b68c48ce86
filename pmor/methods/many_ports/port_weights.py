"""The diagonal weights of a measure that follows each output. They need every entry of H, a few points at a time."""

import numpy as np

from pmor.analysis.error import ErrorMeasure, Weights
from pmor.analysis.resolvent.transfer import Transfer
from pmor.analysis.response import Response
from pmor.model.matrix import Array
from pmor.model.rows import joined

# The level of H is taken from at most this many values. A peak that is missed only makes the measure stricter.
_MOST_VALUES = 10_000_000


class PortWeights:
    def __init__(self, transfer: Transfer, measure: ErrorMeasure, grid: Array, poles: Array) -> None:
        self._transfer, model = transfer, transfer.model
        response = self._response(grid[:: 1 + len(grid) * model.inputs * model.outputs // _MOST_VALUES])
        self.measure = measure.of(transfer.band, response, poles)
        self._known: dict[float, Weights] = {}
        self._keep(response)

    def __call__(self, omega: Array) -> Weights:
        new = np.setdiff1d(omega, list(self._known))
        for part in self._transfer.turns(len(new), self._transfer.model.inputs):
            self._keep(self._response(new[part]))
        return joined(self._known[frequency] for frequency in omega)

    def _keep(self, response: Response) -> None:
        weights = self.measure.weights(response)
        self._known |= {frequency: weights[np.array([row])] for row, frequency in enumerate(response.omega)}

    def _response(self, omega: Array) -> Response:
        transfer, inputs = self._transfer, self._transfer.model.inputs
        values = [transfer.at(omega[part]).times(np.eye(inputs)) for part in transfer.turns(len(omega), inputs)]
        return Response.of(omega, np.concatenate(values))
