import Foundation

/// Starts a program that ends with the tests, even if they crash.
@MainActor
func launch(_ program: String, _ arguments: [String]) throws -> Process {
  let process = Process()
  process.executableURL = URL(fileURLWithPath: "/usr/bin/env")
  process.arguments = ["setpriv", "--pdeathsig", "KILL", program] + arguments
  process.environment = ProcessInfo.processInfo.environment.filter { $0.key == "PATH" }
  process.standardOutput = FileHandle.nullDevice
  process.standardError = FileHandle.nullDevice
  try process.run()
  return process
}

extension Process {
  @MainActor
  func end() async throws {
    if isRunning { kill(processIdentifier, SIGKILL) }
    try await eventually("the process ends") { !isRunning }
  }
}

/// Below the range that the system hands out, so that a server can be restarted on it without a race.
func freePort() -> Int {
  let probe = socket(AF_INET, Int32(SOCK_STREAM.rawValue), 0)
  defer { close(probe) }
  while true {
    let port = UInt16.random(in: 10_000..<30_000)
    var address = sockaddr_in()
    address.sin_family = sa_family_t(AF_INET)
    address.sin_port = port.bigEndian
    address.sin_addr.s_addr = inet_addr("127.0.0.1")
    let result = withUnsafeBytes(of: address) {
      bind(probe, $0.bindMemory(to: sockaddr.self).baseAddress, socklen_t($0.count))
    }
    if result == 0 { return Int(port) }
  }
}
