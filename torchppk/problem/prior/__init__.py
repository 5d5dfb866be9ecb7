"""The user's prior on θ, whichever library its distributions come from."""
