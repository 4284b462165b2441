# shellcheck shell=bash
# Syncthing on hosts a and b. It knows the other's address, and calls on nothing else.

declare -A device

make_syncthing_keys() {
  local host said
  for host in a b; do
    said=$(on $host syncthing generate --home "$PWD/$host.keys" --no-default-folder --skip-port-probing)
    expect_match "$said" 'Device ID: ([A-Z0-9-]+)'
    device[$host]=${BASH_REMATCH[1]}
  done
}

# Prints the settings of the folder /srv/NAME. Usage: syncthing_folder NAME DELAY PAUSED
syncthing_folder() {
  cat <<END
<folder id="$1" path="/srv/$1" type="sendreceive" rescanIntervalS="3600"
    fsWatcherEnabled="true" fsWatcherDelayS="$2">
  <device id="${device[a]}"/><device id="${device[b]}"/><paused>$3</paused>
</folder>
END
}

# Starts it on HOST, with its database on the host's disk. Usage: start_syncthing HOST FOLDERS
start_syncthing() {
  local home=$1.root/srv/syncthing
  mkdir "$home"
  cp "$1".keys/{cert,key}.pem "$home"
  cat >"$home/config.xml" <<END
<configuration version="37">
  $2
  <device id="${device[a]}"><address>tcp://a:22000</address></device>
  <device id="${device[b]}"><address>tcp://b:22000</address></device>
  <gui enabled="true" tls="false"><address>127.0.0.1:8384</address><apikey>bench</apikey></gui>
  <options>
    <listenAddress>tcp://0.0.0.0:22000</listenAddress>
    <globalAnnounceEnabled>false</globalAnnounceEnabled>
    <localAnnounceEnabled>false</localAnnounceEnabled>
    <relaysEnabled>false</relaysEnabled>
    <natEnabled>false</natEnabled>
    <stunKeepaliveStartS>0</stunKeepaliveStartS>
    <autoUpgradeIntervalH>0</autoUpgradeIntervalH>
    <urAccepted>-1</urAccepted>
    <crashReportingEnabled>false</crashReportingEnabled>
    <startBrowser>false</startBrowser>
    <setLowPriority>false</setLowPriority>
  </options>
</configuration>
END
  on "$1" setsid -f syncthing serve --home /srv/syncthing --no-browser --no-restart --no-upgrade \
    &>>"/lab/$1/log"
}

ask_syncthing() { on "$1" "${bench:?}/lib/syncthing-api" "${@:2}"; }

await_syncthing_connection() {
  eventually expect_match_of '"connected": true' ask_syncthing b GET system/connections
}

# await_syncthing_scan HOST FOLDER
await_syncthing_scan() {
  eventually expect_match_of '"state": "idle"' ask_syncthing "$1" GET "db/status?folder=$2"
}
