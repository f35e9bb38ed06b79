"""What the web service and the gateway share as clients of the public topics."""
