# Sourced by the scripts beside it. Leaves the shell in android/.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# need NAME TEST PACKAGE...: installs the packages unless TEST passes. Failing that, ends the script as skipped.
need() {
  local name=$1 test=$2
  shift 2
  eval "$test" >/dev/null 2>&1 || ../scripts/apt-install "$@" || { ../scripts/missing "$name"; exit; }
}

need "a JDK" "javac -version" default-jdk-headless
need Maven "command -v mvn" maven

need_aapt2() {
  export ANDROID_FRAMEWORK_RES=${ANDROID_FRAMEWORK_RES:-/usr/share/android-framework-res/framework-res.apk}
  need aapt2 'command -v aapt2 && test -f "$ANDROID_FRAMEWORK_RES"' aapt android-framework-res
}

dependency_plugin=org.apache.maven.plugins:maven-dependency-plugin:3.8.1

# These runs are too short for the optimising compiler to pay.
quick_jvm=(-XX:TieredStopAtLevel=1 -XX:+UseSerialGC)
maven() { MAVEN_OPTS="${quick_jvm[*]} ${MAVEN_OPTS:-}" mvn --batch-mode --no-transfer-progress "$@"; }
