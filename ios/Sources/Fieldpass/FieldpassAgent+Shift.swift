// Sharing a phone: PINs, changing shift and signing out. All of it works offline.

import FieldpassCore

extension FieldpassAgent {
  /// Sets or changes the PIN of an operator who is unlocked, or has just signed in.
  public func setPin(_ pin: String) async throws {
    try await call { core, _ in try await core.setPin(pin: pin) }
  }

  /// Too many wrong PINs in a row sign the operator out, and keep their work.
  public func unlock(pin: String) async throws {
    try await call { core, _ in try await core.unlock(pin: pin) }
  }

  /// An operator with a PIN must give it again.
  public func lock() async throws {
    try await call { core, _ in try await core.lock() }
  }

  /// Hands the phone to another of `Status.operators`. `pin` is needed if they have one.
  public func switchOperator(to email: String, pin: String? = nil) async throws {
    try await call { core, _ in try await core.switchOperator(email: email, pin: pin) }
  }

  /// Signs out the current operator, or the one named. Their queued work still uploads.
  public func signOut(_ email: String? = nil) async throws {
    try await call { core, _ in try await (email.map(core.asOperator) ?? core).logout() }
  }
}
