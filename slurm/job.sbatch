#!/bin/bash
# Written by `bridges submit`. Submitting it again goes on from what the folder holds.
{{directives}}

set -eo pipefail
{{setup}}

{{purpose}}
exec {{command}}
