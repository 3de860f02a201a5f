import FieldpassCore

/// The answer to `may`. A refusal is an answer, not an error.
public struct Decision: Equatable, Sendable {
  public enum Basis: String, Sendable {
    case allowed
    /// None of the operator's roles has the action as a permission.
    case noPermission = "no_permission"
    /// A policy forbids it.
    case forbidden
    /// The app has policies, and none of them permits it.
    case notPermitted = "not_permitted"
    /// A fact that a policy needs is missing, or of the wrong type.
    case undecidable
  }

  public let basis: Basis
  /// The `@id` of each policy that decided it.
  public let policies: [String]
  /// For the operator: a forbidding policy's `@message`, where it has one.
  public let message: String

  public var allowed: Bool { basis == .allowed }
}

extension Decision {
  init(generated decision: FieldpassCore.Decision) throws {
    guard let basis = Basis(rawValue: decision.basis) else {
      throw FieldpassError(.failed, "The agent gave an answer that this package does not know: \(decision.basis).")
    }
    self.init(basis: basis, policies: decision.policies, message: decision.message)
  }
}
