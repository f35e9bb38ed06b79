"""The OCPP gateway: a client of the public topics to which charging stations connect.

`core` holds all the rules about sessions and limits, and knows no version of OCPP. An adapter, such
as `ocpp16`, translates one version's messages to and from it.
"""
