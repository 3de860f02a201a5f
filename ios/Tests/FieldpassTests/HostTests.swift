import FieldpassCore
import XCTest

@testable import Fieldpass

/// The keys and the clock: how their failures are sorted, and what the agent makes of them.
final class HostTests: XCTestCase {
  private let keychain = MemoryKeychain()
  private let signer = LibcryptoSigner()
  private var keys: DeviceKeys { DeviceKeys(keychain: keychain, signer: signer) }

  private func outcome(_ work: () throws -> some Any) -> String {
    do {
      _ = try work()
      return "done"
    } catch HostError.Locked { return "locked" } catch HostError.Gone { return "gone" } catch { return "failed" }
  }

  func testNothingIsGoneWhileTheKeychainRefuses() throws {
    _ = try keys.create(alias: "a")
    let wrapped = try keys.wrap(alias: "a", secret: Data([7]))
    // -25300 is "not found", which a Keychain that cannot open its items may say of all of them.
    let sorted: [Int32: String] = [
      -25308: "locked", -25291: "locked", -25300: "locked", -34018: "failed", -36: "failed",
    ]
    for (status, expected) in sorted {
      keychain.refusal.value = status
      let outcomes = [
        outcome { try keys.sign(alias: "a", message: Data()) },
        outcome { try keys.unwrap(alias: "a", wrapped: wrapped) },
        outcome { try keys.create(alias: "b") }, outcome { try keys.erase(alias: "a") },
      ]
      XCTAssertEqual(Set(outcomes), [expected], "status \(status)")
    }
    keychain.refusal.value = nil
    expect(try keys.unwrap(alias: "a", wrapped: wrapped), Data([7]))
  }

  func testFirstUnlockInTheMiddleOfAReadIsNotALoss() throws {
    _ = try keys.create(alias: "a")
    keychain.nextRefusal.value = -25300
    expect(try keys.sign(alias: "a", message: Data()).count, 64)
  }

  func testErasedKeysAreGoneAndOthersStay() throws {
    _ = try (keys.create(alias: "a"), keys.create(alias: "b"))
    let wrapped = try keys.wrap(alias: "a", secret: Data([7]))
    try keys.erase(alias: "a")
    expect(outcome { try keys.erase(alias: "a") }, "done")
    expect(outcome { try keys.sign(alias: "a", message: Data()) }, "gone")
    expect(outcome { try keys.unwrap(alias: "a", wrapped: wrapped) }, "gone")
    expect(outcome { try keys.sign(alias: "b", message: Data()) }, "done")
  }

  func testEnclaveErrorIsNeverGone() throws {
    _ = try keys.create(alias: "a")
    signer.fault.value = NSError(domain: "CryptoTokenKit", code: -3)
    expect(outcome { try keys.sign(alias: "a", message: Data()) }, "failed")
    keychain.refusal.value = -25308
    expect(outcome { try keys.create(alias: "b") }, "locked")
  }

  func testBootIdentityErrsTowardsRestarted() throws {
    let identity = SystemClock.bootIdentity
    let (time, moved) = (timeval(tv_sec: 9, tv_usec: 1), timeval(tv_sec: 9, tv_usec: 2))
    XCTAssertEqual(identity("one", time), identity("one", moved))
    XCTAssertNotEqual(identity("one", time), identity("two", time))
    XCTAssertEqual(identity(nil, time), identity("", time))
    XCTAssertNotEqual(identity(nil, time), identity(nil, moved))
    XCTAssertNotEqual(identity(nil, timeval()), identity(nil, timeval()))
    XCTAssertNotEqual(identity(nil, nil), identity(nil, nil))
    XCTAssertEqual(try SystemClock().read().boot, try SystemClock().read().boot)
  }

  @MainActor
  func testBootIdentityThatChangesOnAPhoneThatIsUpTenDaysKeepsTheLease() async throws {
    let (hub, phone) = try await hubAndPhone()
    phone.clock.hoursAhead.value = 240
    let agent = try phone.launch()
    try await agent.enroll(confirmed: hub.link())
    try await agent.signIn(hint: op1)
    phone.clock.restarts.value = 1
    expect(try await agent.status().state, .active)
  }

  @MainActor
  func testKeysThatKeepFailingCanBeAbandonedAndTheWorkGoesToAReviewer() async throws {
    let (hub, phone, agent) = try await signedIn()
    try await agent.capture("reading", 1)
    await expectFailure(.notAllowed(.active)) { try await agent.abandonKeys() }

    phone.signer.fault.value = Unmet("the key is corrupt")
    try await agent.abandonKeys()
    expect(try await agent.status().state, .unenrolled)

    phone.signer.fault.value = nil
    try await agent.enroll(confirmed: hub.link())
    expect(try await agent.sync().held, 1)
  }

  @MainActor
  func testKeysOrClockThatThrowGiveATypedErrorAndCostNothing() async throws {
    let (hub, phone, agent) = try await signedIn()
    let captured = try await agent.capture("reading", 1)

    phone.signer.fault.value = Unmet("the Enclave is busy")
    let message = await expectFailure(.failed) { try await agent.sync() }
    XCTAssert(message.contains("the Enclave is busy"), message)
    phone.signer.fault.value = nil

    phone.clock.isBroken.value = true
    await expectFailure(.failed) { try await agent.capture("reading", 2) }
    await expectFailure(.failed) { try await agent.sync() }
    expect(phone.system.plans.last, .cautious)
    phone.clock.isBroken.value = false

    expect(try await agent.sync().state, .active)
    expect(try await hub.feedIds(), [captured.id])
  }
}
