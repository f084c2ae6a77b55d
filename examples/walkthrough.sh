#!/usr/bin/env bash
# The HTTP API with curl and jq, against a running `isodose serve`. Writes its files into the current folder.
set -euo pipefail
server=${ISODOSE_SERVER:-http://127.0.0.1:8080}
api() { curl --silent --show-error --fail-with-body ${ISODOSE_KEY:+--oauth2-bearer "$ISODOSE_KEY"} "$server/v1/$1" "${@:2}"; }
post_json() { api "$1" -H 'Content-Type: application/json' --data-binary @- "${@:2}"; }

echo "1. Store a case"
isodose demo --coarse --write phantom
case=$(api cases -F dose=@phantom/dose.npz -F structures=@phantom/structures.json -F geometry=@phantom/geometry.json | jq -r .id)

echo "2. Queue a job. With a key of its own, the request is safe to repeat"
job=$(api jobs -F case_id="$case" -F model=@phantom/model.json -F name="First plan" -H "Idempotency-Key: $case-$$" | jq -r .id)

echo "3. Follow it. The stream ends when the job does"
api "jobs/$job/events" --no-buffer | grep '^event:' | uniq -c

echo "4. Read the goals, and download the dose and the histograms"
api "jobs/$job/goals?format=csv"
api "jobs/$job/dose?format=nrrd" -o dose.nrrd
api "jobs/$job/dvh?format=svg" -o dvh.svg

echo "5. Tighten a goal, and re-plan from the first plan"
next=$(jq --arg case "$case" --arg job "$job" '{case_id: $case, model: (.start_from = $job | .goals[0].goal = "Dmax <= 30 Gy")}' \
    phantom/model.json | post_json jobs | jq -r .id)
api "jobs/$next/events" >/dev/null
api "jobs/$next/result" | jq -c '.goals[0] | {structure, goal, value, pass}'

echo "6. A mistake is refused, with a pointer to it"
jq --arg case "$case" '{case_id: $case, model: (.goals[0].structure = "Cord")}' phantom/model.json | post_json jobs || echo

echo "7. Erase the case, and its plans with it"
api "cases/$case" -X DELETE
