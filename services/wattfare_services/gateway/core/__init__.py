"""The part of the gateway that is the same for every version of OCPP."""
