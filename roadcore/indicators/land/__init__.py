"""Land allocated to streets: the gap between the parcels, or else each street's right of way or an allowance."""
